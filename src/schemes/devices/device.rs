//! The state machine of a device.

use crate::geometry::{Point, Rect, Space};
use crate::model::{Cause, Downlink, Id, Order, Span, Time, Uplink};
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
    /// The latest fix, and the one before.
    fix: (Time, Point),
    earlier: (Time, Point),
    now: Time,
    /// What the server was last told.
    reported: (Time, Point),
    duty: Duty,
}

/// When to speak.
#[derive(Debug)]
enum Duty {
    /// With every fix, until the server answers.
    Greet,
    Quiet,
    /// With the next fix, once.
    NextFix,
    Every(Span),
    Rect(Rect),
    Circle(Point, f64),
    Domain(Box<spqi::Resident>),
    Table(Box<plu::Holder>),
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
            fix: none,
            earlier: none,
            now: Time::NONE,
            reported: none,
            duty: Duty::Greet,
        }
    }

    /// How many queries it can hold at once, in the schemes that give it some.
    #[must_use]
    pub fn with_capability(self, capability: u16) -> Device {
        Device { capability, ..self }
    }

    /// Its id.
    pub fn id(&self) -> &Id {
        &self.id
    }

    /// It is `at` at time `t`. A position that is not valid in its space is ignored.
    pub fn fix(&mut self, t: Time, [x, y]: [f64; 2]) -> Option<Uplink> {
        let at = self.space.position(x, y).ok()?;
        (self.earlier, self.fix, self.now) = (self.fix, (t, at), self.now.max(t));
        match self.duty {
            Duty::Greet => self.say(Cause::Hello(self.capability)),
            Duty::NextFix => {
                self.duty = Duty::Quiet;
                self.say(Cause::Reply)
            }
            Duty::Every(interval) if t >= self.reported.0.plus(interval) => self.say(Cause::Timer),
            Duty::Client(_) => self.tick(t),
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
        match (downlink.order, &mut self.duty) {
            _ if !at.is_somewhere() => return None,
            (Order::Probe, Duty::Client(client)) if client.adapts() => return self.check_motion(true),
            (Order::Probe, _) => return self.say(Cause::Reply),
            (Order::Poll(after), _) => {
                self.duty = if self.fix.0 > after { Duty::Quiet } else { Duty::NextFix };
                return self.say(Cause::Reply);
            }
            (Order::News(news), Duty::Domain(resident)) => {
                return resident.learn(&news, at, self.capability).and_then(|cause| self.say(cause));
            }
            (Order::Candidates(candidates), Duty::Client(client)) => client.hold(candidates),
            (Order::Watch(list), Duty::Client(client)) => client.watch(*list),
            (Order::Watch(list), _) => self.duty = Duty::Client(Box::new(mcq::Client::new(*list, reported.1))),
            (Order::Quiet, _) => self.duty = Duty::Quiet,
            (Order::Every(micros), _) => self.duty = Duty::Every(Span::from_micros(micros)),
            (Order::Rect([west, south, east, north]), _) => self.duty = Duty::Rect(Rect::new(west, south, east, north)),
            (Order::Circle(center, radius), _) => self.duty = Duty::Circle(center.into(), radius),
            (Order::Domain(domain), _) => self.duty = Duty::Domain(Box::new(spqi::Resident::new(*domain))),
            (Order::Table(table), _) => {
                let wants_reply = table.wants_reply;
                self.duty =
                    plu::Holder::new(*table, reported).map_or(Duty::Greet, |holder| Duty::Table(Box::new(holder)));
                if wants_reply {
                    return self.say(Cause::Reply);
                }
            }
            (Order::News(_) | Order::Candidates(_) | Order::Assign(_), _) => {}
        }
        // The server spoke of the last report, and the device may have moved on since.
        if at == reported.1 { None } else { self.check() }
    }

    /// Works out its own answers, in the schemes where it keeps them. Call it once the messages at hand are
    /// received. It gives the reports that the server has asked for.
    pub fn settle(&mut self) -> Vec<Uplink> {
        let Duty::Client(client) = &mut self.duty else { return Vec::new() };
        client.settle(self.space, self.now, self.fix.1);
        let causes: Vec<Cause> = client.reports().collect();
        causes.into_iter().map(|cause| self.message(cause, self.fix.0)).collect()
    }

    /// As of the last [`settle`](Self::settle): the radius of each of its own queries, and the objects within it.
    pub fn answers(&self) -> impl Iterator<Item = (f64, impl Iterator<Item = &Id>)> {
        let answers = self.client().into_iter().flat_map(mcq::Client::answers);
        answers.map(|answer| (answer.watch.radius, answer.members.iter().map(|(id, _)| id)))
    }

    /// Forgets all that the server has said, and greets it again.
    pub fn reconnect(&mut self) -> Option<Uplink> {
        self.duty = Duty::Greet;
        self.say(Cause::Hello(self.capability))
    }

    /// Says goodbye, which removes the object.
    pub fn leave(self) -> Uplink {
        Uplink { device: self.id, t: self.now, at: None, cause: Cause::Bye }
    }

    pub(crate) fn client(&self) -> Option<&mcq::Client> {
        if let Duty::Client(client) = &self.duty { Some(client) } else { None }
    }

    /// Whether where it is now calls for a report.
    fn check(&mut self) -> Option<Uplink> {
        let (t, at) = self.fix;
        let cause = match &mut self.duty {
            Duty::Rect(rect) => (!rect.contains(at)).then_some(Cause::Left),
            Duty::Circle(center, radius) => (self.space.distance(*center, at) >= *radius).then_some(Cause::Left),
            Duty::Domain(resident) => resident.check(at),
            Duty::Table(holder) => holder.check(t, at),
            _ => None,
        };
        self.say(cause?)
    }

    fn check_motion(&mut self, is_probed: bool) -> Option<Uplink> {
        let Duty::Client(client) = &mut self.duty else { return None };
        let cause = client.steer(self.space, self.now, [self.earlier, self.fix], is_probed)?;
        self.reported = self.fix;
        Some(self.message(cause, self.now))
    }

    fn say(&mut self, cause: Cause) -> Option<Uplink> {
        self.reported = self.fix;
        if let Duty::Table(holder) = &mut self.duty {
            holder.anchor(self.fix);
        }
        self.fix.1.is_somewhere().then(|| self.message(cause, self.fix.0))
    }

    fn message(&self, cause: Cause, t: Time) -> Uplink {
        Uplink { device: self.id.clone(), t, at: Some([self.fix.1.x, self.fix.1.y]), cause }
    }
}
