//! A caller whose credential has been checked.

use std::time::SystemTime;

use super::policy::Policy;

#[derive(Debug)]
pub(crate) struct Principal {
    /// A key's name, or `jwt:` and a token's subject.
    pub(crate) name: String,
    /// `None` allows everything.
    pub(crate) policy: Option<Policy>,
    pub(crate) expires: Option<SystemTime>,
}
