//! Keeps sessions and accounts in memory as their rows of the store, compressed.
//!
//! Nearly all of them are idle at any time. Their rows differ from another of the same APN in little
//! more than the identifiers, so LZ4 with such a row as its dictionary leaves about a hundred octets.

use ggsn_common::ids::ApnId;
use lz4_flex::block::{compress_into_with_dict, decompress_with_dict, get_maximum_output_size};
use serde::{Serialize, de::DeserializeOwned};

use super::record::Row;

/// A row, after what the store does not keep. Only the [`Packer`] that has made it can read it.
#[derive(Default)]
pub struct Packed(Box<[u8]>);

#[derive(Default)]
pub struct Packer {
    /// By APN, the first row that it has had.
    dictionaries: Vec<Box<[u8]>>,
    buffer: Vec<u8>,
}

const OURS: &str = "what is packed never leaves the memory of this process";

impl Packed {
    /// Whether it is the default, which holds nothing.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The APN, the length of the row, the `unstored` state, and the compressed row.
    fn split<U: DeserializeOwned>(&self) -> ((u16, usize, U), &[u8]) {
        postcard::take_from_bytes(&self.0).expect(OURS)
    }

    pub fn unstored<U: DeserializeOwned>(&self) -> U {
        self.split().0.2
    }
}

impl Packer {
    pub fn pack(&mut self, ApnId(apn): ApnId, unstored: &impl Serialize, row: &[u8]) -> Packed {
        let number = usize::from(apn);
        self.dictionaries.resize_with(self.dictionaries.len().max(number + 1), Box::default);
        if self.dictionaries[number].is_empty() {
            self.dictionaries[number] = row.into();
        }
        self.buffer.clear();
        postcard::to_io(&(apn, row.len(), unstored), &mut self.buffer)
            .expect("a vector takes all octets");
        let start = self.buffer.len();
        self.buffer.resize(start + get_maximum_output_size(row.len()), 0);
        let len =
            compress_into_with_dict(row, &mut self.buffer[start..], &self.dictionaries[number]);
        Packed(self.buffer[..start + len.expect("it has room for any row")].into())
    }

    pub fn unpack<U: DeserializeOwned, R: Row>(&self, packed: &Packed) -> (ApnId, U, R) {
        let ((apn, len, unstored), compressed) = packed.split();
        let row = decompress_with_dict(compressed, len, &self.dictionaries[usize::from(apn)])
            .expect(OURS);
        (ApnId(apn), unstored, R::from_row(&row).expect(OURS))
    }
}
