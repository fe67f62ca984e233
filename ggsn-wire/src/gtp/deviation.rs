//! Departures from the standard that leave the meaning of a message clear. Such a message is
//! accepted, and the departure is counted.

/// A harmless way in which a peer's message departs from the standard.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Deviation {
    /// The elements are not in the order of their types.
    Order,
    /// Zeros follow the message or its last element, or its Private Extension is cut short.
    Padding,
    /// A mandatory element is missing that the gateway can do without.
    Omission,
    /// A TFT is empty, or is that of a new context and asks for nothing.
    EmptyTft,
    /// An APN is plain text, and not labels with their lengths.
    PlainApn,
    /// A Delete for a session's only context has no Teardown Ind, and has been sent again.
    NoTeardown,
}
