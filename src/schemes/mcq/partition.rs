//! The service regions: a binary partition of space, and how the bootstrap server keeps it balanced.

use crate::geometry::{Point, Rect};

pub(super) type ServerNo = u32;

/// A sampled client, and how many it stands for.
pub(super) type Weighted = (Point, f64);

/// A rebalancing stops after this many splits, whatever the load.
const MOST_SPLITS: usize = 64;

#[derive(Clone, Debug)]
pub(super) enum Partition {
    Region(ServerNo),
    /// Positions below `at` are in the first half.
    Split {
        by_y: bool,
        at: f64,
        halves: Box<[Partition; 2]>,
    },
}

fn coordinate(p: Point, by_y: bool) -> f64 {
    if by_y { p.y } else { p.x }
}

/// Along the longer side of the box around some clients; `None` if they all stand on one spot.
fn longer_side(clients: &[Weighted]) -> Option<(bool, f64, f64)> {
    let Rect { min, max } = clients.iter().fold(Rect::EMPTY, |all, (at, _)| all.union(&Rect::at(*at)));
    let by_y = max.y - min.y > max.x - min.x;
    (coordinate(min, by_y) < coordinate(max, by_y)).then(|| (by_y, coordinate(min, by_y), coordinate(max, by_y)))
}

fn weight(clients: &[Weighted]) -> f64 {
    clients.iter().map(|(_, weight)| weight).sum()
}

fn halves(clients: &[Weighted], by_y: bool, at: f64) -> [Vec<Weighted>; 2] {
    let (low, high) = clients.iter().partition(|(p, _)| coordinate(*p, by_y) < at);
    [low, high]
}

impl Partition {
    /// Regions with about equally many clients, one for each of some servers.
    pub fn initial(clients: &[Weighted], first: ServerNo, servers: u32) -> Partition {
        let Some((by_y, least, _)) = longer_side(clients).filter(|_| servers > 1) else {
            return Partition::Region(first);
        };
        let mut places: Vec<f64> = clients.iter().map(|(p, _)| coordinate(*p, by_y)).collect();
        places.sort_unstable_by(f64::total_cmp);
        let at = places[places.len() * (servers / 2) as usize / servers as usize].max(least.next_up());
        let [low, high] = halves(clients, by_y, at);
        let parts = [
            Partition::initial(&low, first, servers / 2),
            Partition::initial(&high, first + servers / 2, servers - servers / 2),
        ];
        Partition::Split { by_y, at, halves: Box::new(parts) }
    }

    #[inline]
    pub fn server_at(&self, p: Point) -> ServerNo {
        match self {
            Partition::Region(server) => *server,
            Partition::Split { by_y, at, halves } => halves[usize::from(coordinate(p, *by_y) >= *at)].server_at(p),
        }
    }

    /// A bit for each server with a region that meets a box.
    #[inline]
    pub fn servers_in(&self, rect: &Rect) -> u64 {
        match self {
            Partition::Region(server) => 1 << server,
            Partition::Split { by_y, at, halves } => {
                let low = if coordinate(rect.min, *by_y) < *at { halves[0].servers_in(rect) } else { 0 };
                low | if coordinate(rect.max, *by_y) >= *at { halves[1].servers_in(rect) } else { 0 }
            }
        }
    }

    fn regions<'a>(&'a mut self, clients: Vec<Weighted>, found: &mut Vec<(&'a mut Partition, Vec<Weighted>)>) {
        match self {
            Partition::Region(_) => found.push((self, clients)),
            Partition::Split { by_y, at, halves: parts } => {
                for (part, own) in parts.iter_mut().zip(halves(&clients, *by_y, *at)) {
                    part.regions(own, found);
                }
            }
        }
    }

    pub fn loads(&self, clients: &[Weighted], servers: u32) -> Vec<f64> {
        let mut loads = vec![0.0; servers as usize];
        for (at, weight) in clients {
            loads[self.server_at(*at) as usize] += weight;
        }
        loads
    }

    /// Halves the fullest region that can be halved, of one server or of any. The lighter half goes to `taker`.
    pub fn split(&mut self, clients: &[Weighted], giver: Option<ServerNo>, taker: ServerNo) -> bool {
        let mut regions = Vec::new();
        self.regions(clients.to_vec(), &mut regions);
        let divisible = regions.into_iter().filter_map(|(region, own)| {
            let Partition::Region(server) = *region else { return None };
            Some((
                longer_side(&own).filter(|_| server != taker && giver.is_none_or(|giver| giver == server))?,
                server,
                region,
                own,
            ))
        });
        let Some(((by_y, least, most), server, region, own)) =
            divisible.max_by(|a, b| weight(&a.3).total_cmp(&weight(&b.3)))
        else {
            return false;
        };
        let at = least.midpoint(most).max(least.next_up());
        let [low, high] = halves(&own, by_y, at).map(|half| weight(&half));
        let owners = if low < high { [taker, server] } else { [server, taker] };
        *region = Partition::Split { by_y, at, halves: Box::new(owners.map(Partition::Region)) };
        true
    }

    /// Joins the two halves of a region wherever they hold at most `most` together, and neither server goes over
    /// `ceiling` by it. Gives how many merges it made.
    fn merge(&mut self, clients: &[Weighted], loads: &mut [f64], most: f64, ceiling: f64) -> u64 {
        let Partition::Split { by_y, at, halves: parts } = self else { return 0 };
        let own = halves(clients, *by_y, *at);
        let below = parts.iter_mut().zip(&own).map(|(part, own)| part.merge(own, loads, most, ceiling)).sum();
        let [Partition::Region(low), Partition::Region(high)] = **parts else { return below };
        let (kept, given, moved) =
            if weight(&own[0]) < weight(&own[1]) { (high, low, weight(&own[0])) } else { (low, high, weight(&own[1])) };
        if kept != given && (weight(clients) > most || loads[kept as usize] + moved > ceiling) {
            return below;
        }
        loads[given as usize] -= moved;
        loads[kept as usize] += moved;
        *self = Partition::Region(kept);
        below + 1
    }

    /// Gives the numbers of splits and of merges.
    ///
    /// Merging comes first and only below the mean, so it cannot undo a split. Splitting stops at clients that
    /// stand on one spot.
    pub fn rebalance(&mut self, clients: &[Weighted], servers: u32, beta: f64) -> (u64, u64) {
        let mean = weight(clients) / f64::from(servers);
        // The loads are estimates, so it aims below the mark.
        let ceiling = mean * (1.0 + (beta - 1.0) * 0.6);
        let merges = self.merge(clients, &mut self.loads(clients, servers), mean, ceiling);
        let mut splits = 0;
        while splits < MOST_SPLITS {
            let loads = self.loads(clients, servers);
            let by_load = |a: &ServerNo, b: &ServerNo| loads[*a as usize].total_cmp(&loads[*b as usize]);
            let (lightest, heaviest) =
                ((0..servers).min_by(by_load).unwrap_or(0), (0..servers).max_by(by_load).unwrap_or(0));
            let has_split = loads[heaviest as usize] > ceiling && self.split(clients, Some(heaviest), lightest)
                || loads[lightest as usize] == 0.0 && self.split(clients, None, lightest);
            if !has_split {
                break;
            }
            splits += 1;
        }
        (splits as u64, merges)
    }
}
