//! Conversions between live types and their records.

use std::{
    borrow::Cow,
    collections::{BTreeSet, VecDeque},
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::Arc,
    time::Duration,
};

/// A live type that the store keeps as a `Record`.
pub trait Stored<Record> {
    fn save(&self) -> Record;

    fn load(record: Record) -> Self;
}

/// Implements [`Stored`] by two expressions.
macro_rules! stored_as {
    ($($live:ty => $record:ty: |$from:pat_param| $save:expr, |$to:pat_param| $load:expr;)*) => {$(
        impl $crate::journal::record::Stored<$record> for $live {
            fn save(&self) -> $record {
                let $from = self;
                $save
            }

            fn load($to: $record) -> Self {
                $load
            }
        }
    )*};
}
pub(crate) use stored_as;

/// Implements [`Stored`] for a struct whose record has fields of the same names. A field that is added to
/// either does not compile until it is listed. Those after `..` are not stored, and start from their default.
macro_rules! stored_fields {
    ($live:ty => $($record:ident)::+ { $($field:ident),* $(, .. $($volatile:ident),*)? }) => {
        $crate::journal::record::stored_as! {
            $live => $($record)::+:
                |Self { $($field,)* $($($volatile: _,)*)? }| $($record)::+ {
                    $($field: $crate::journal::record::Stored::save($field),)*
                },
                |record| Self {
                    $($field: $crate::journal::record::Stored::load(record.$field),)*
                    $($($volatile: Default::default(),)*)?
                };
        }
    };
}
pub(crate) use stored_fields;

/// Implements [`Stored`] for an enum whose record has variants of the same names. A variant may have one value.
macro_rules! stored_variants {
    ($live:ty => $record:ty { $($variant:ident $(($value:ident))?),* }) => {
        $crate::journal::record::stored_as! {
            $live => $record:
                |live| {
                    type Record = $record;
                    match live {
                        $(Self::$variant $(($value))? => Record::$variant $(($crate::journal::record::Stored::save($value)))?,)*
                    }
                },
                |record| {
                    type Record = $record;
                    match record {
                        $(Record::$variant $(($value))? => Self::$variant $(($crate::journal::record::Stored::load($value)))?,)*
                    }
                };
        }
    };
}
pub(crate) use stored_variants;

macro_rules! stored_as_it_is {
    ($($own:ty),*) => {
        stored_as! { $($own => $own: |value| value.clone(), |value| value;)* }
    };
}

stored_as_it_is!(bool, u8, u16, u32, u64, [u8; 2], [u16; 2], Duration, String, Box<str>);
stored_as_it_is!(IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, (IpAddr, IpAddr));

stored_as! {
    Cow<'static, str> => String: |text| text.to_string(), |text| text.into();
}

impl<Record, T: Stored<Record>> Stored<Option<Record>> for Option<T> {
    fn save(&self) -> Option<Record> {
        self.as_ref().map(T::save)
    }

    fn load(record: Option<Record>) -> Self {
        record.map(T::load)
    }
}

macro_rules! stored_pointers {
    ($($pointer:ident),*) => {$(
        impl<Record, T: Stored<Record>> Stored<Record> for $pointer<T> {
            fn save(&self) -> Record {
                T::save(self)
            }

            fn load(record: Record) -> Self {
                Self::new(T::load(record))
            }
        }
    )*};
}

stored_pointers!(Box, Arc);

macro_rules! stored_lists {
    ($($list:ident),*) => {$(
        impl<Record, T: Stored<Record>> Stored<Vec<Record>> for $list<T>
        where
            Self: FromIterator<T>,
        {
            fn save(&self) -> Vec<Record> {
                self.iter().map(T::save).collect()
            }

            fn load(records: Vec<Record>) -> Self {
                records.into_iter().map(T::load).collect()
            }
        }
    )*};
}

stored_lists!(Vec, VecDeque, BTreeSet);
