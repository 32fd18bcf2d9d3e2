//! Keeps the work on a huge value off the threads that serve every other call.
//!
//! A task that may meet such a value is [`movable`]. Wherever one comes into it, it calls [`move_if_huge`].

use std::cell::RefCell;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Wake, Waker};

use tokio::sync::{Notify, Semaphore};

/// Walking more than this takes long enough for other calls to notice.
const HUGE: usize = 1 << 20;

/// More at once would take more memory, and end no sooner.
static TURNS: Semaphore = Semaphore::const_new(2);

tokio::task_local! {
    /// Of the movable task that is being polled.
    static PLACE: RefCell<Place>;
}

#[derive(Default)]
struct Place {
    is_apart: bool,
    /// It lives for as long as the task is to be apart.
    wish: Weak<()>,
}

/// Keeps its task on threads for blocking work. Once it is dropped, the task still stays until it next waits.
#[derive(Default)]
pub struct Moved {
    _wish: Option<Arc<()>>,
}

/// Moves the current task, if it is [`movable`] and is about to walk that many bytes. Cancel-safe.
pub async fn move_if_huge(bytes: usize) -> Moved {
    if bytes <= HUGE {
        return Moved::default();
    }
    let wish = PLACE.try_with(|place| place.borrow_mut().wish()).ok();
    poll_fn(|context| {
        if PLACE.try_with(|place| place.borrow().is_apart).unwrap_or(true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
    Moved { _wish: wish }
}

/// Runs `work` in place, except while it has been [`Moved`].
pub fn movable<W>(work: W) -> impl Future<Output = W::Output>
where
    W: Future<Output: Send + 'static> + Send + 'static,
{
    let mut task = Task { work: Box::pin(work), wish: Weak::new() };
    async move {
        loop {
            let in_place = poll_fn(|context| match task.step(context, false) {
                Poll::Pending if task.wants_apart() => Poll::Ready(None),
                step => step.map(Some),
            });
            if let Some(output) = in_place.await {
                return output;
            }
            task = match Box::pin(task.run_apart()).await {
                Ok(output) => return output,
                Err(unfinished) => unfinished,
            };
        }
    }
}

impl Place {
    fn wish(&mut self) -> Arc<()> {
        let wish = self.wish.upgrade().unwrap_or_default();
        self.wish = Arc::downgrade(&wish);
        wish
    }
}

struct Task<W> {
    work: Pin<Box<W>>,
    wish: Weak<()>,
}

impl<W: Future<Output: Send + 'static> + Send + 'static> Task<W> {
    fn wants_apart(&self) -> bool {
        self.wish.strong_count() > 0
    }

    fn step(&mut self, context: &mut Context<'_>, is_apart: bool) -> Poll<W::Output> {
        let place = Place { is_apart, wish: std::mem::take(&mut self.wish) };
        PLACE.sync_scope(RefCell::new(place), || {
            let step = self.work.as_mut().poll(context);
            self.wish = PLACE.with(RefCell::take).wish;
            step
        })
    }

    /// Takes each step on a thread for blocking work, and holds none between them. Gives the task back unfinished once
    /// it no longer wants that.
    async fn run_apart(mut self) -> Result<W::Output, Self> {
        let woken = Arc::new(Woken(Notify::new()));
        loop {
            let (turn, waker) = (TURNS.acquire().await, Waker::from(woken.clone()));
            let step = tokio::task::spawn_blocking(move || {
                let _turn = turn;
                (self.step(&mut Context::from_waker(&waker), true), self)
            });
            self = match step.await.map_err(|cause| cause.try_into_panic()) {
                Ok((Poll::Ready(output), _)) => return Ok(output),
                Ok((Poll::Pending, task)) => task,
                Err(Ok(panic)) => std::panic::resume_unwind(panic),
                // The runtime is shutting down.
                Err(Err(_)) => return std::future::pending().await,
            };
            if !self.wants_apart() {
                return Err(self);
            }
            woken.0.notified().await;
        }
    }
}

struct Woken(Notify);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.notify_one();
    }
}

#[cfg(test)]
mod tests {
    use std::thread::current;
    use std::time::Duration;

    use super::*;

    #[tokio::test]
    async fn a_task_is_apart_only_while_it_holds_a_huge_value() {
        let home = current().id();
        let pause = || tokio::time::sleep(Duration::from_millis(1));
        let is_apart = move || current().id() != home;
        movable(async move {
            move_if_huge(HUGE).await;
            assert!(!is_apart());
            let moved = move_if_huge(HUGE + 1).await;
            pause().await;
            drop(moved);
            assert!(is_apart());
            poll_fn(|_| if is_apart() { Poll::Pending } else { Poll::Ready(()) }).await;
        })
        .await;
    }
}
