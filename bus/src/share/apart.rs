//! Keeps the work on a huge value off the threads that serve every other call.

use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use tokio::sync::{Notify, Semaphore};

/// Walking more than this takes long enough for other calls to notice.
pub const HUGE: usize = 1 << 20;

/// More at once would take more memory, and end no sooner.
static TURNS: Semaphore = Semaphore::const_new(2);

struct Woken(Notify);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.notify_one();
    }
}

/// Runs `work` with each of its steps on a thread for blocking work. Between them it holds none.
pub async fn apart<T: Send + 'static>(work: impl Future<Output = T> + Send + 'static) -> T {
    let woken = Arc::new(Woken(Notify::new()));
    let mut work = Box::pin(work);
    loop {
        let (turn, waker) = (TURNS.acquire().await, Waker::from(woken.clone()));
        let step = tokio::task::spawn_blocking(move || {
            let _turn = turn;
            (work.as_mut().poll(&mut Context::from_waker(&waker)), work)
        });
        work = match step.await.map_err(|cause| cause.try_into_panic()) {
            Ok((Poll::Ready(output), _)) => return output,
            Ok((Poll::Pending, work)) => work,
            Err(Ok(panic)) => std::panic::resume_unwind(panic),
            // The runtime is shutting down.
            Err(Err(_)) => return std::future::pending().await,
        };
        woken.0.notified().await;
    }
}
