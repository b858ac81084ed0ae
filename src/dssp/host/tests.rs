//! The scheduling rule, on toy PEs that write down each of their firings.

use super::*;
use crate::dssp::{InputPe, Outbox, PartitionKey, Pe, PeKind, Sequencer};
use crate::geometry::Point;
use crate::model::{Block, Time};

macro_rules! streams {
    ($($name:ident $stream:literal),*) => {$(
        /// It carries the number of the shard that sent it.
        #[derive(Clone)]
        struct $name(usize);

        impl Message for $name {
            const STREAM: &'static str = $stream;
        }
    )*};
}
streams!(Ask "asks", Reply "replies", Done "done");

/// One firing, and the senders of all that it received.
#[derive(Clone, Debug, PartialEq)]
struct Entry {
    pe: &'static str,
    shard: usize,
    round: LoopRound,
    senders: Vec<usize>,
}

impl Message for Entry {
    const STREAM: &'static str = "log";
}

/// In each round it writes to every shard of the other two.
struct Leader(usize, Outbox<Ask>, Outbox<Done>);

impl InputPe for Leader {
    fn fire(&mut self, _: &Arc<Epoch>, firing: &mut Firing) {
        let senders = firing.take_joined().into_iter().map(|Reply(sender)| sender).collect();
        firing.emit(vec![Entry { pe: "leader", shard: self.0, round: firing.round, senders }]);
        self.1.broadcast(Ask(self.0));
        self.2.broadcast(Done(self.0));
        firing.send(&mut self.1);
        firing.send(&mut self.2);
    }
}

/// It closes the loop. Only its shard 0 asks for more rounds: two in each step.
struct Follower(usize, Outbox<Reply>);

impl Pe for Follower {
    fn fire(&mut self, firing: &mut Firing) {
        let senders = firing.take_joined().into_iter().map(|Ask(sender)| sender).collect();
        firing.emit(vec![Entry { pe: "follower", shard: self.0, round: firing.round, senders }]);
        if firing.round.is_last {
            return;
        }
        self.1.broadcast(Reply(self.0));
        firing.send(&mut self.1);
        if self.0 == 0 && firing.round.iteration < 2 {
            firing.request_round();
        }
    }
}

struct Last;

impl Pe for Last {
    fn fire(&mut self, firing: &mut Firing) {
        let senders = firing.take_joined().into_iter().map(|Done(sender)| sender).collect();
        firing.emit(vec![Entry { pe: "last", shard: 0, round: firing.round, senders }]);
    }
}

static LEADER: PeKind = PeKind {
    name: "server",
    role: Role::Server,
    keys: &[PartitionKey::OBJECT, PartitionKey::SINGLE],
    needs: &[RECORDS, Reply::STREAM],
    accepts: &[],
    gives: &[Ask::STREAM, Done::STREAM],
    honours: &[],
    prepare: |_| Ok(Box::new(|setup| AnyPe::reading_input(Leader(setup.shard, setup.outbox(), setup.outbox())))),
};
static DEVICES: PeKind = PeKind { name: "devices", role: Role::Devices, ..LEADER };
static FOLLOWER: PeKind = PeKind {
    name: "follower",
    needs: &[Ask::STREAM],
    gives: &[Reply::STREAM],
    prepare: |_| Ok(Box::new(|setup| AnyPe::new(Follower(setup.shard, setup.outbox())))),
    ..LEADER
};
static LAST: PeKind = PeKind {
    name: "last",
    needs: &[Done::STREAM],
    gives: &[EventSections::STREAM],
    prepare: |_| Ok(Box::new(|_| AnyPe::new(Last))),
    ..LEADER
};

fn hosts(leader: &str, count: usize) -> Vec<Host> {
    let text = format!(
        r#"name = "toy"
           output = "c.events"
           pe = [{{ name = "a", kind = "{leader}", key = "object", subscribes = ["records", "b.replies"] }},
                 {{ name = "b", kind = "follower", key = "object", subscribes = ["a.asks"] }},
                 {{ name = "c", kind = "last", key = "single", subscribes = ["a.done"] }}]"#
    );
    let topology = Arc::new(Topology::parse(&text, &[&LEADER, &DEVICES, &FOLLOWER, &LAST]).unwrap());
    (0..count).map(|index| Host::new(topology.clone(), &Settings::default(), index, count)).collect()
}

fn epoch(steps: usize) -> Arc<Epoch> {
    let mut block = Block::default();
    for _ in 0..steps {
        block.push_position("a".into(), Time::NONE, Point::new(0.0, 0.0));
    }
    Arc::new(Sequencer::new(&Settings::default()).feed(Arc::new(block)).next().unwrap())
}

/// Runs epochs of these numbers of steps, all under way at once. The seed picks who fires and what arrives next.
fn run(leader: &str, count: usize, steps: &[usize], seed: u64) -> Vec<Vec<Entry>> {
    let mut hosts = hosts(leader, count);
    for host in &mut hosts {
        for &steps in steps {
            host.begin(epoch(steps));
        }
    }
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut links: Vec<VecDeque<Parcel>> = (0..count * count).map(|_| VecDeque::new()).collect();
    for _ in 0..5_000 {
        let (sender, receiver) = (rng.usize(..count), rng.usize(..count));
        hosts[sender].fire(|to, parcel| links[sender * count + to].push_back(parcel));
        if let Some(parcel) = links[sender * count + receiver].pop_front() {
            hosts[receiver].deliver(parcel);
        }
    }
    assert!(links.iter().all(VecDeque::is_empty));
    let mut logs = Vec::new();
    for _ in steps {
        let mut log: Vec<Entry> = Output::join(hosts.iter_mut().map(|host| host.finished().unwrap())).take();
        log.sort_by_key(|entry| (entry.pe, entry.shard, entry.round.number));
        logs.push(log);
    }
    logs
}

/// The step, the iteration and whether it was the last, for each firing of one shard.
fn rounds(log: &[Entry], pe: &str, shard: usize) -> Vec<(usize, u32, bool)> {
    let own = log.iter().filter(|entry| (entry.pe, entry.shard) == (pe, shard));
    own.map(|entry| (entry.round.step, entry.round.iteration, entry.round.is_last)).collect()
}

#[test]
fn a_loop_goes_on_while_any_shard_asks_and_then_has_a_last_round() {
    let log = &run("server", 3, &[2], 1)[0];
    for (pe, shard) in [("leader", 0), ("leader", 2), ("follower", 1)] {
        assert_eq!(rounds(log, pe, shard), [(0, 0, false), (0, 1, false), (0, 2, false), (1, 0, true)]);
    }
}

#[test]
fn a_loop_that_devices_lead_comes_to_rest_in_each_step() {
    let log = &run("devices", 2, &[2], 2)[0];
    let wanted =
        [(0, 0, false), (0, 1, false), (0, 2, false), (1, 0, false), (1, 1, false), (1, 2, false), (2, 0, true)];
    assert_eq!(rounds(log, "follower", 1), wanted);
}

#[test]
fn what_leaves_the_loop_comes_in_one_firing_in_order_of_sender() {
    let log = &run("server", 2, &[2], 3)[0];
    let senders: Vec<_> = log.iter().filter(|entry| entry.pe == "last").map(|entry| &entry.senders).collect();
    assert_eq!(senders, [&[0, 0, 0, 0, 1, 1, 1, 1]]);
}

#[test]
fn the_order_of_delivery_changes_no_firing() {
    let first = run("devices", 3, &[3, 1, 2], 0);
    assert!(first[0].iter().filter(|entry| entry.pe == "follower").all(|entry| entry.senders == [0, 1, 2]));
    for seed in 1..20 {
        assert_eq!(run("devices", 3, &[3, 1, 2], seed), first, "seed {seed}");
    }
}

#[test]
fn a_pe_fires_only_once_it_has_a_parcel_from_every_sender() {
    let mut hosts = hosts("server", 2);
    let mut parcels = Vec::new();
    for host in &mut hosts {
        host.begin(epoch(1));
        while host.fire(|to, parcel| parcels.extend((to == 0).then_some(parcel))) {}
    }
    assert_eq!(parcels.len(), 2);
    for parcel in parcels {
        assert!(!hosts[0].fire(|_, _| ()) && hosts[0].finished().is_none());
        hosts[0].deliver(parcel);
    }
    assert!(hosts[0].fire(|_, _| ()));
}
