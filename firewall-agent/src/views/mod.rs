//! What the API answers with, and `--json` prints: add to the fields, and never rename one.

mod approvals;
mod calls;
mod history;
mod management;
mod servers;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use self::approvals::*;
pub use self::calls::*;
pub use self::history::*;
pub use self::management::*;
pub use self::servers::*;

/// Displays an enum as it is serialized.
macro_rules! display_as_word {
    ($($name:ty),+) => {
        $(impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                serde::Serialize::serialize(self, f)
            }
        })+
    };
}
pub(crate) use display_as_word;

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "{T}Page")]
pub struct Page<T> {
    pub items: Vec<T>,
    /// The `cursor` of the next page; null on the last.
    pub next: Option<i64>,
}

/// Which page is wanted.
#[derive(Clone, Copy, Debug)]
pub struct Paging {
    pub limit: usize,
    pub cursor: Option<i64>,
}

impl Paging {
    /// For a list whose cursor is the position of the last item, newest first.
    pub fn before(self) -> i64 {
        self.cursor.unwrap_or(i64::MAX)
    }

    /// For a list whose cursor is a count of items.
    pub fn offset(self) -> usize {
        self.cursor.and_then(|it| it.try_into().ok()).unwrap_or(0)
    }

    /// How many items to fetch: one more tells that there is a next page.
    pub fn fetched(self) -> usize {
        self.limit + 1
    }

    /// Each item comes with the cursor that leads past it.
    pub fn page<T>(self, fetched: impl IntoIterator<Item = (i64, T)>) -> Page<T> {
        let mut fetched = fetched.into_iter();
        let (cursors, items): (Vec<_>, _) = fetched.by_ref().take(self.limit).unzip();
        Page { items, next: fetched.next().and(cursors.last().copied()) }
    }

    /// Of the items from [`Self::offset`] on.
    pub fn page_of_rest<T>(self, rest: impl IntoIterator<Item = T>) -> Page<T> {
        let past = |(index, item)| (self.offset().saturating_add(index + 1) as i64, item);
        self.page(rest.into_iter().enumerate().map(past))
    }

    pub fn page_of_all<T>(self, all: impl IntoIterator<Item = T>) -> Page<T> {
        self.page_of_rest(all.into_iter().skip(self.offset()))
    }
}
