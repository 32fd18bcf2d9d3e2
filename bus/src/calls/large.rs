//! A large event comes into a gateway's memory only when its caller has room for it.

use std::sync::Arc;
use std::time::Duration;

use mcpq_protocol::{Failure, Reason};

use crate::backend::Backend;
use crate::error::{Fallible, Unavailable};
use crate::share::{Charge, move_if_huge};
use crate::stored::{Carried, Event, Parcel, Party};

/// The event and what it costs. An outcome that is gone becomes a failure, and any other event `None`.
pub(crate) async fn take_in(
    backend: &Arc<dyn Backend>,
    party: Party,
    carried: Carried,
    patience: Duration,
) -> Fallible<(Option<Event>, Charge)> {
    let _discard = Discard(&**backend, carried.parcel());
    let Some(charge) = backend.router().budgets.responses.await_reader(party, carried.size()).await else {
        let cause = "this caller has too many bytes of responses that it is not reading";
        return Err(Unavailable::refusing(Reason::Overloaded, cause));
    };

    let lost = || Failure::maybe_run(Reason::OutcomeUnknown, "the queue lost the call's result").into();
    let event = match carried {
        Carried::Whole(event) => {
            move_if_huge(event.size()).await;
            Some(event)
        }
        Carried::Apart(parcel) => {
            let event = backend.unpack(parcel, patience).await?;
            event.or_else(|| parcel.is_outcome.then(|| Event::Outcome(lost())))
        }
    };
    Ok((event, charge))
}

/// Discards a parcel however its reading ends.
struct Discard<'a>(&'a dyn Backend, Option<Parcel>);

impl Drop for Discard<'_> {
    fn drop(&mut self) {
        if let Some(parcel) = self.1 {
            self.0.discard(parcel);
        }
    }
}
