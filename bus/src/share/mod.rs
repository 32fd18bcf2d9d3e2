//! How what is scarce in one process is shared out between callers.

mod apart;
mod budget;
mod memory;
mod places;
mod tally;

pub use self::apart::{Moved, movable, move_if_huge};
pub use self::budget::{Budget, Budgets, Charge};
pub use self::places::{Place, Places, has_share};
pub(crate) use self::tally::{Tallied, Tally};
