//! How an input arrives.

/// It decides whether the first records may be held back until a sample of them has been seen.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Delivery {
    File,
    /// One of many short inputs whose end is near: a datagram, a broker's message, or a body of known length.
    Message,
    /// A pipe or a socket, which may pause at any time.
    Live,
}
