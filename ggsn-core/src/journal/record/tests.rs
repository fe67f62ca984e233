//! The rows that earlier versions have written.

use serde::{Serialize, de::DeserializeOwned};

use super::*;

const FORMAT_2: &str = include_str!("fixtures/format-2.txt");
const FORMAT_3: &str = include_str!("fixtures/format-3.txt");

fn rows(fixtures: &str, kind: &str) -> Vec<Vec<u8>> {
    let rows = fixtures.lines().filter_map(|line| line.strip_prefix(kind)?.strip_prefix(' '));
    rows.map(|row| hex::decode(row).unwrap()).collect()
}

#[test]
fn each_row_is_read_whole() {
    fn check<T: DeserializeOwned + Serialize>(kind: &str) {
        for row in [rows(FORMAT_2, kind), rows(FORMAT_3, kind)].concat() {
            let padded = [&row[..], &[0; 5]].concat();
            let record: T = postcard::from_bytes(&padded).unwrap();
            let again = postcard::to_stdvec(&record).unwrap();
            assert!(again.starts_with(&row) && padded.starts_with(&again), "{kind}");
        }
    }
    check::<Session>("session");
    check::<Account>("account");
    check::<Tunnel>("tunnel");
    check::<Vec<Response>>("responses");
}
