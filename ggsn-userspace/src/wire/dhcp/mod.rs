//! DHCPv4 and DHCPv6. Options stay octets in their order, since a relay passes on what it does not know.

pub mod v4;
pub mod v6;

/// What a server says of a lease, in seconds. `u32::MAX` is for ever.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Times {
    pub valid: u32,
    /// T1 and T2. Zero leaves them to the client.
    pub renew: u32,
    pub rebind: u32,
}

/// Each option's code and value.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Options<Code>(pub Vec<(Code, Vec<u8>)>);

impl<Code: Copy + PartialEq> Options<Code> {
    pub fn all(&self, code: Code) -> impl Iterator<Item = &[u8]> {
        self.0.iter().filter(move |(own, _)| *own == code).map(|(_, value)| &value[..])
    }

    pub fn get(&self, code: Code) -> Option<&[u8]> {
        self.all(code).next()
    }

    pub fn fixed<const N: usize>(&self, code: Code) -> Option<[u8; N]> {
        self.get(code)?.try_into().ok()
    }

    /// Of a list of values of one length.
    pub fn each<const N: usize, T: From<[u8; N]>>(&self, code: Code) -> Vec<T> {
        self.get(code).unwrap_or_default().as_chunks().0.iter().map(|&one| one.into()).collect()
    }

    pub fn put(&mut self, code: Code, value: impl AsRef<[u8]>) {
        self.0.push((code, value.as_ref().into()));
    }

    /// Takes out every option with `code`, and returns the first.
    pub fn remove(&mut self, code: Code) -> Option<Vec<u8>> {
        let first = self.get(code).map(Vec::from);
        self.0.retain(|(own, _)| *own != code);
        first
    }
}
