//! Passes what reaches this process to the task that waits for it. Nothing here is shared with another
//! process.

mod reply_buffer;
mod router;
mod usual_times;

pub(crate) use self::reply_buffer::{Buffered, ReplyBuffer};
pub(crate) use self::router::{Cancellable, Router};
pub(crate) use self::usual_times::ToolPlace;
