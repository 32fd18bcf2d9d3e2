//! How what is scarce in one process is shared out between callers.

mod budget;
mod memory;
mod places;

pub use self::budget::{Budget, Budgets, Charge};
pub use self::places::{Place, Places, has_share};
