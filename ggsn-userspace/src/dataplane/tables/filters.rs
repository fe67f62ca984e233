//! Writes the pages of packet filters.

use aya::maps::{self, MapData};
use ggsn_common::{
    classify::{Bank, Filter, PAGE_FILTERS, Page, PageKey},
    ids::Slot,
    layout::DownlinkEntry,
};

use crate::{dataplane::sys::Plain, sharded::ShardedMap};

#[derive(Default)]
pub struct Filters {
    pub pages: ShardedMap<PageKey, Box<Page>>,
    pub kernel: Option<maps::HashMap<MapData, u64, Plain<Page>>>,
}

impl Filters {
    /// Gives the context in `head` these filters, or none.
    pub fn set(&mut self, head: Slot, entry: &DownlinkEntry, filters: Option<&[Filter]>) {
        let old = entry.state().bank();
        let new = filters.map(|filters| {
            let bank = Bank(old == Some(Bank(false)));
            self.write(PageKey::first(head, bank), filters);
            bank
        });
        entry.set_bank(new);
        let Some(mut key) = old.map(|bank| PageKey::first(head, bank)) else { return };
        while self.pages.remove(&key).is_some() {
            if let Some(kernel) = &mut self.kernel {
                // It is absent only if it could not be inserted.
                let _ = kernel.remove(&key.0);
            }
            key = key.next();
        }
    }

    fn write(&mut self, mut key: PageKey, filters: &[Filter]) {
        // A page marks the end of the list, even of an empty one.
        let pages = filters.len().div_ceil(PAGE_FILTERS).max(1);
        for n in 0..pages {
            let page = Page::new(&filters[n * PAGE_FILTERS..], n + 1 < pages);
            if let Some(kernel) = &mut self.kernel {
                // Should the map be full, XDP passes up what it cannot classify.
                let _ = kernel.insert(key.0, Plain(page), 0);
            }
            self.pages.insert(key, Box::new(page));
            key = key.next();
        }
    }
}
