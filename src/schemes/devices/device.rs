//! The state machine of a device.

use crate::geometry::{Point, Rect, Space};
use crate::model::{Downlink, Id, Instruction, Span, Time, Uplink, UplinkCause};
use crate::schemes::{mcq, plu, spqi};

/// A tracker that speaks only when an answer may depend on it. It does no I/O and reads no clock.
///
/// Give it its fixes and the server's messages, and send what it returns. It follows whichever scheme the
/// server runs. Messages must arrive in order; after a lost connection, call [`reconnect`](Self::reconnect).
///
/// ```
/// use rangewatch::{Device, Space, Time};
///
/// let mut device = Device::new("bus-7", Space::Geo);
/// let hello = device.fix(Time::from_seconds(10.0), [13.40, 52.52]).expect("a new device introduces itself");
/// let bytes = rmp_serde::to_vec(&hello)?;
/// assert!(bytes.len() < 48);
/// # Ok::<(), rmp_serde::encode::Error>(())
/// ```
#[derive(Debug)]
pub struct Device {
    id: Id,
    space: Space,
    capability: u16,
    store: Option<Box<spqi::Store>>,
    /// The latest fix, and the one before.
    fix: (Time, Point),
    earlier: (Time, Point),
    now: Time,
    /// What the server was last told.
    reported: (Time, Point),
    rule: ReportRule,
}

/// When the device must send an uplink.
#[derive(Debug)]
enum ReportRule {
    /// With every fix, until the server answers.
    Greet,
    Quiet,
    /// With the next fix, once.
    NextFix,
    Every(Span),
    Rect(Rect),
    Circle(Point, f64),
    Domain(Box<spqi::ResidentDomain>),
    Catalogue(Box<spqi::CataloguedDomain>),
    Table(Box<plu::DeviceTable>),
    Client(Box<mcq::Client>),
}

impl Device {
    /// A device that can hold 50 queries.
    pub fn new(id: impl Into<Id>, space: Space) -> Device {
        let none = (Time::NONE, Point::NOWHERE);
        Device {
            id: id.into(),
            space,
            capability: 50,
            store: None,
            fix: none,
            earlier: none,
            now: Time::NONE,
            reported: none,
            rule: ReportRule::Greet,
        }
    }

    /// How many queries it can hold at once, in the schemes that give it some.
    #[must_use]
    pub fn with_capability(self, capability: u16) -> Device {
        Device { capability, ..self }
    }

    /// Lets it store this many bytes of fences, in place of holding a number of whole shapes. Under `spqi` it then
    /// fetches simplified outlines as it needs them, and packs its reports. 64 KB hold a large city's districts.
    #[must_use]
    pub fn with_room(self, bytes: u32) -> Device {
        Device { store: Some(Box::new(spqi::Store::new(bytes))), ..self }
    }

    /// What it has stored, for [`restore`](Self::restore) on another day. It is empty without
    /// [`with_room`](Self::with_room).
    pub fn save(&self) -> Vec<u8> {
        self.store.as_ref().map(|store| store.save()).unwrap_or_default()
    }

    /// Takes back what was saved. Call it before the first fix. What is out of date does no harm.
    ///
    /// False if it has no room, or if these are not such bytes. It then starts empty.
    pub fn restore(&mut self, saved: &[u8]) -> bool {
        self.store.as_mut().is_some_and(|store| store.restore(saved))
    }

    /// Its id.
    pub fn id(&self) -> &Id {
        &self.id
    }

    /// It is `at` at time `t`. A position that is not valid in its space is ignored.
    pub fn fix(&mut self, t: Time, [x, y]: [f64; 2]) -> Option<Uplink> {
        let at = self.space.position(x, y).ok()?;
        self.earlier = self.fix;
        self.fix = (t, at);
        self.now = self.now.max(t);
        match self.rule {
            ReportRule::Greet => self.reconnect(),
            ReportRule::NextFix => {
                self.rule = ReportRule::Quiet;
                self.report_fix(UplinkCause::Reply)
            }
            ReportRule::Every(interval) if t >= self.reported.0.plus(interval) => self.report_fix(UplinkCause::Timer),
            ReportRule::Client(_) => self.tick(t),
            _ if at == self.earlier.1 => None,
            _ => self.check(),
        }
    }

    /// Time has passed without a fix. Only a device in a mobile region needs this, and then about once a second.
    pub fn tick(&mut self, now: Time) -> Option<Uplink> {
        self.now = self.now.max(now);
        self.check_motion(false)
    }

    /// Takes a message from the server.
    pub fn receive(&mut self, downlink: Downlink) -> Option<Uplink> {
        let (at, reported) = (self.fix.1, self.reported);
        match (downlink.instruction, &mut self.rule) {
            _ if !at.is_somewhere() => return None,
            (Instruction::Probe, ReportRule::Client(client)) if client.adapts() => return self.check_motion(true),
            (Instruction::Probe, _) => return self.report_fix(UplinkCause::Reply),
            (Instruction::Poll(after), _) => {
                self.rule = if self.fix.0 > after { ReportRule::Quiet } else { ReportRule::NextFix };
                return self.report_fix(UplinkCause::Reply);
            }
            (Instruction::News(news), ReportRule::Domain(resident)) => {
                return resident.apply_updates(&news, at, self.capability).and_then(|cause| self.report_fix(cause));
            }
            (Instruction::Candidates(candidates), ReportRule::Client(client)) => client.hold(candidates),
            (Instruction::Watch(list), ReportRule::Client(client)) => client.watch(*list),
            (Instruction::Watch(list), _) => {
                self.rule = ReportRule::Client(Box::new(mcq::Client::new(*list, reported.1)))
            }
            (Instruction::Quiet, _) => self.rule = ReportRule::Quiet,
            (Instruction::Every(micros), _) => self.rule = ReportRule::Every(Span::from_micros(micros)),
            (Instruction::Rect([west, south, east, north]), _) => {
                self.rule = ReportRule::Rect(Rect::new(west, south, east, north))
            }
            (Instruction::Circle(center, radius), _) => self.rule = ReportRule::Circle(center.into(), radius),
            (Instruction::Domain(domain), _) => {
                self.rule = ReportRule::Domain(Box::new(spqi::ResidentDomain::new(*domain, reported.1)))
            }
            (Instruction::Catalogue(catalogue, inside), _) => {
                let (store, inside) = (self.store.as_mut()?, inside.as_deref());
                let domain = spqi::CataloguedDomain::new(&catalogue, inside, store, self.space, reported.1);
                self.rule = domain.map_or(ReportRule::Greet, |domain| ReportRule::Catalogue(Box::new(domain)));
                if inside.is_some() {
                    return self.check();
                }
            }
            (Instruction::Stored(digest), _) => {
                match spqi::CataloguedDomain::from_store(digest, self.store.as_mut()?, self.space, reported.1) {
                    Some(domain) => self.rule = ReportRule::Catalogue(Box::new(domain)),
                    None => return self.reconnect(),
                }
            }
            (Instruction::Outlines(outlines), ReportRule::Catalogue(domain)) => {
                domain.add_outlines(outlines, self.store.as_mut()?, reported.1);
            }
            (Instruction::Table(table), _) => {
                let wants_reply = table.wants_reply;
                self.rule = plu::DeviceTable::new(*table, reported)
                    .map_or(ReportRule::Greet, |device_table| ReportRule::Table(Box::new(device_table)));
                if wants_reply {
                    return self.report_fix(UplinkCause::Reply);
                }
            }
            (
                Instruction::News(_) | Instruction::Candidates(_) | Instruction::Assign(_) | Instruction::Outlines(_),
                _,
            ) => return None,
        }
        // The server spoke of the last report, and the device may have moved on since.
        if at == reported.1 { None } else { self.check() }
    }

    /// Works out its own answers, in the schemes where it keeps them. Call it once the messages at hand are
    /// received. It gives the reports that the server has asked for.
    pub fn settle(&mut self) -> Vec<Uplink> {
        let ReportRule::Client(client) = &mut self.rule else { return Vec::new() };
        client.update_answers(self.space, self.now, self.fix.1);
        let causes: Vec<UplinkCause> = client.reports().collect();
        causes.into_iter().map(|cause| self.message(cause, self.fix.0)).collect()
    }

    /// As of the last [`settle`](Self::settle): the radius of each of its own queries, and the objects within it.
    pub fn answers(&self) -> impl Iterator<Item = (f64, impl Iterator<Item = &Id>)> {
        let answers = self.client().into_iter().flat_map(mcq::Client::answers);
        answers.map(|answer| (answer.watch.radius, answer.members.iter().map(|(id, _)| id)))
    }

    /// Forgets all that the server has said, but for what it has stored, and greets it again.
    pub fn reconnect(&mut self) -> Option<Uplink> {
        self.rule = ReportRule::Greet;
        let hello = match &self.store {
            Some(store) => UplinkCause::HelloWithRoom(Box::new(store.holdings())),
            None => UplinkCause::Hello(self.capability),
        };
        self.report_fix(hello)
    }

    /// Says goodbye, which removes the object.
    pub fn leave(self) -> Uplink {
        Uplink { device: self.id, t: self.now, at: None, cause: UplinkCause::Bye }
    }

    pub(crate) fn client(&self) -> Option<&mcq::Client> {
        if let ReportRule::Client(client) = &self.rule { Some(client) } else { None }
    }

    /// Whether where it is now calls for a report.
    fn check(&mut self) -> Option<Uplink> {
        let (t, at) = self.fix;
        let cause = match &mut self.rule {
            ReportRule::Rect(rect) => (!rect.contains(at)).then_some(UplinkCause::Left),
            ReportRule::Circle(center, radius) => {
                (self.space.distance(*center, at) >= *radius).then_some(UplinkCause::Left)
            }
            ReportRule::Domain(resident) => resident.check(at),
            ReportRule::Catalogue(domain) => domain.check(at, self.store.as_mut()?),
            ReportRule::Table(device_table) => device_table.check(t, at),
            _ => None,
        };
        self.report_fix(cause?)
    }

    fn check_motion(&mut self, is_probed: bool) -> Option<Uplink> {
        let ReportRule::Client(client) = &mut self.rule else { return None };
        let cause = client.update_motion(self.space, self.now, [self.earlier, self.fix], is_probed)?;
        self.reported = self.fix;
        Some(self.message(cause, self.now))
    }

    fn report_fix(&mut self, cause: UplinkCause) -> Option<Uplink> {
        self.reported = self.fix;
        if let ReportRule::Table(device_table) = &mut self.rule {
            device_table.note_report(self.fix);
        }
        self.fix.1.is_somewhere().then(|| self.message(cause, self.fix.0))
    }

    fn message(&self, cause: UplinkCause, t: Time) -> Uplink {
        Uplink { device: self.id.clone(), t, at: Some([self.fix.1.x, self.fix.1.y]), cause }
    }
}
