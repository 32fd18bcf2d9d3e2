//! Routes the letters that reach this process to the tasks that wait for them.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Weak};

use mcpq_protocol::Json;
use parking_lot::Mutex;
use tokio::sync::{broadcast, mpsc, oneshot};

use crate::consumer::Intake;
use crate::delivery::Hold;
use crate::letter::Letter;
use crate::mailbox::Mailbox;
use crate::queue::QueueId;
use crate::seal::Seal;
use crate::{CallId, Notice, ProcessId, Relay, SessionId, Token};

const NOTICE_BACKLOG: usize = 4096;
const RELAY_BACKLOG: usize = 16_384;
/// A cancellation can overtake its call, which comes by another connection.
const EARLY_CANCELLATIONS: usize = 1024;

type Answerer = oneshot::Sender<Result<Json, Json>>;

/// Every entry belongs to a guard that removes it: a `Pending`, a `Delivery`, or a question's future.
pub(crate) struct Switchboard {
    pub(crate) id: ProcessId,
    pub(crate) seal: Arc<Seal>,
    pub(crate) notices: broadcast::Sender<Notice>,
    /// The calls that this process submitted, by serial number.
    pub(crate) submitted: Mutex<foldhash::HashMap<u64, Arc<Mailbox>>>,
    /// The queues of the calls that it follows in their logs, with a count for each.
    pub(crate) followed: Mutex<HashMap<QueueId, usize>>,
    pub(crate) questions: Mutex<HashMap<Token, (Option<SessionId>, Answerer)>>,
    pub(crate) intakes: Mutex<Vec<(QueueId, Weak<Intake>)>>,
    held: Mutex<Held>,
    relays: Mutex<Option<mpsc::Sender<Relay>>>,
}

#[derive(Default)]
struct Held {
    calls: foldhash::HashMap<CallId, Weak<Hold>>,
    cancelled_early: VecDeque<CallId>,
}

impl Switchboard {
    pub(crate) fn new(seal: Seal) -> Arc<Self> {
        Arc::new(Self {
            id: ProcessId::random(),
            seal: Arc::new(seal),
            notices: broadcast::Sender::new(NOTICE_BACKLOG),
            submitted: Mutex::default(),
            followed: Mutex::default(),
            questions: Mutex::default(),
            intakes: Mutex::default(),
            held: Mutex::default(),
            relays: Mutex::default(),
        })
    }

    pub(crate) fn deliver(&self, letter: Letter) {
        match letter {
            Letter::Event(call, position, event) => {
                if let Some(mailbox) = self.submitted.lock().get(&call.1) {
                    mailbox.push(position, event);
                }
            }
            Letter::Cancel(call) => self.cancel(call),
            Letter::Answer { question, session, body } => {
                let mut questions = self.questions.lock();
                if questions.get(&question).is_some_and(|(owner, _)| *owner == session)
                    && let Some((_, answerer)) = questions.remove(&question)
                {
                    let _ = answerer.send(body);
                }
            }
            Letter::Relay(relay) => {
                if self.relays.lock().as_ref().is_some_and(|relays| relays.try_send(relay).is_err()) {
                    tracing::warn!("dropped a message of an HTTP+SSE session: the gateway is too far behind");
                }
            }
            Letter::Collect(queue) => {
                let intakes = self.intakes.lock();
                let intakes =
                    intakes.iter().filter(|(id, _)| *id == queue).filter_map(|(_, intake)| intake.upgrade());
                intakes.for_each(|intake| intake.handed.notify_one());
            }
        }
    }

    pub(crate) fn notify(&self, notice: Notice) {
        // Having no listener is no error.
        let _ = self.notices.send(notice);
    }

    pub(crate) fn open_relays(&self) -> mpsc::Receiver<Relay> {
        let (sender, receiver) = mpsc::channel(RELAY_BACKLOG);
        *self.relays.lock() = Some(sender);
        receiver
    }

    pub(crate) fn hold(&self, call: CallId, hold: &Arc<Hold>) {
        let mut held = self.held.lock();
        if held.cancelled_early.contains(&call) {
            hold.cancel();
        }
        held.calls.insert(call, Arc::downgrade(hold));
    }

    pub(crate) fn let_go(&self, call: CallId, hold: &Arc<Hold>) {
        let mut held = self.held.lock();
        // A later attempt at the same call may have taken the entry over.
        if held.calls.get(&call).is_some_and(|current| current.as_ptr() == Arc::as_ptr(hold)) {
            held.calls.remove(&call);
        }
    }

    fn cancel(&self, call: CallId) {
        let mut held = self.held.lock();
        if let Some(hold) = held.calls.get(&call).and_then(Weak::upgrade) {
            return hold.cancel();
        }
        if held.cancelled_early.len() == EARLY_CANCELLATIONS {
            held.cancelled_early.pop_front();
        }
        held.cancelled_early.push_back(call);
    }
}
