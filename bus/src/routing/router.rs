//! Routes the messages that reach this process to the tasks that wait for them.

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::{Arc, Weak};

use mcpq_protocol::Json;
use parking_lot::Mutex;
use tokio::sync::{Notify, broadcast, mpsc, oneshot};

use super::reply_buffer::{Buffered, ReplyBuffer};
use super::usual_times::UsualTimes;
use crate::share::{Budgets, Tally};
use crate::stored::{
    CallId, Carried, EntryId, InboxMessage, Notice, ProcessId, QueueId, Relay, SessionId, Token,
};

const NOTICE_BACKLOG: usize = 4096;
const RELAY_BACKLOG: usize = 16_384;
/// A cancellation can overtake its call, which comes by another connection.
const EARLY_CANCELLATIONS: usize = 1024;

type AnswerSender = oneshot::Sender<Result<Json, Json>>;

/// A call that this process holds as a worker.
pub(crate) trait Cancellable: Send + Sync {
    fn cancel(&self);
}

/// Every entry belongs to a guard that removes it: a `Pending`, a `Delivery`, or a question's future.
pub(crate) struct Router {
    pub(crate) id: ProcessId,
    pub(crate) budgets: Budgets,
    pub(crate) tally: Tally,
    pub(crate) usual_times: UsualTimes,
    pub(crate) notices: broadcast::Sender<Notice>,
    /// The calls that this process submitted, by serial number.
    submitted: Mutex<foldhash::HashMap<u64, Arc<ReplyBuffer>>>,
    /// The calls that it follows in their logs.
    followed: Mutex<HashMap<CallId, Followed>>,
    /// The open questions, each with the session that may answer it.
    questions: Mutex<HashMap<Token, (Option<SessionId>, AnswerSender)>>,
    /// What wakes each consumer to collect a call.
    consumers: Mutex<Vec<(QueueId, Weak<Notify>)>>,
    held: Mutex<HeldCalls>,
    relays: Mutex<Option<mpsc::Sender<Relay>>>,
}

struct Followed {
    queue: QueueId,
    /// What wakes each of its followers.
    followers: Vec<Arc<Notify>>,
}

#[derive(Default)]
struct HeldCalls {
    calls: foldhash::HashMap<CallId, Weak<dyn Cancellable>>,
    cancelled_early: VecDeque<CallId>,
}

impl Router {
    pub(crate) fn new() -> Arc<Self> {
        Arc::new(Self {
            id: ProcessId::random(),
            budgets: Budgets::default(),
            tally: Tally::default(),
            usual_times: UsualTimes::default(),
            notices: broadcast::Sender::new(NOTICE_BACKLOG),
            submitted: Mutex::default(),
            followed: Mutex::default(),
            questions: Mutex::default(),
            consumers: Mutex::default(),
            held: Mutex::default(),
            relays: Mutex::default(),
        })
    }

    pub(crate) fn deliver(&self, message: InboxMessage) {
        match message {
            InboxMessage::Event(call, position, event) => {
                self.deliver_event(call, Buffered { position, event: Carried::Whole(event), charge: None });
            }
            InboxMessage::Parcel(call, position, parcel) => {
                self.deliver_event(call, Buffered { position, event: Carried::Apart(parcel), charge: None });
            }
            InboxMessage::Cancel(call) => self.cancel(call),
            InboxMessage::Answer { question, session, body } => self.answer(question, session, body),
            InboxMessage::Relay(relay) => self.relay(relay),
            InboxMessage::Collect(queue) => self.wake_consumers(&queue),
        }
    }

    pub(crate) fn deliver_event(&self, call: CallId, event: Buffered) {
        if let Some(replies) = self.submitted.lock().get(&call.1) {
            replies.push(event, &self.budgets.responses);
        }
    }

    pub(crate) fn awaits(&self, call: CallId) -> bool {
        self.submitted.lock().contains_key(&call.1)
    }

    pub(crate) fn notify(&self, notice: Notice) {
        // Having no listener is no error.
        let _ = self.notices.send(notice);
    }

    pub(crate) fn add_submitted(&self, call: CallId, replies: Arc<ReplyBuffer>) {
        self.submitted.lock().insert(call.1, replies);
    }

    pub(crate) fn remove_submitted(&self, call: CallId) {
        self.submitted.lock().remove(&call.1);
    }

    pub(crate) fn add_follower(&self, call: CallId, queue: &QueueId, follower: Arc<Notify>) {
        let mut followed = self.followed.lock();
        followed
            .entry(call)
            .or_insert_with(|| Followed { queue: queue.clone(), followers: Vec::new() })
            .followers
            .push(follower);
    }

    pub(crate) fn remove_follower(&self, call: CallId, follower: &Arc<Notify>) {
        let mut followed = self.followed.lock();
        let Some(Followed { followers, .. }) = followed.get_mut(&call) else { return };
        followers.retain(|other| !Arc::ptr_eq(other, follower));
        if followers.is_empty() {
            followed.remove(&call);
        }
    }

    /// The call's log, or its idempotency key, has something new.
    pub(crate) fn wake_followers(&self, call: CallId) {
        for follower in self.followed.lock().get(&call).iter().flat_map(|followed| &followed.followers) {
            follower.notify_one();
        }
    }

    /// For a queue whose news may have been missed.
    pub(crate) fn wake_followers_in(&self, queue: &QueueId) {
        for followed in self.followed.lock().values().filter(|followed| followed.queue == *queue) {
            followed.followers.iter().for_each(|follower| follower.notify_one());
        }
    }

    /// Whether this process waits for a call, or holds one.
    pub(crate) fn has_calls(&self) -> bool {
        !self.submitted.lock().is_empty() || !self.held.lock().calls.is_empty()
    }

    /// The queues of all the calls that this process is waiting on.
    pub(crate) fn awaited_queues(&self) -> HashSet<QueueId> {
        let mut queues: HashSet<QueueId> =
            self.followed.lock().values().map(|followed| followed.queue.clone()).collect();
        for replies in self.submitted.lock().values() {
            if !queues.contains(&replies.queue) {
                queues.insert(replies.queue.clone());
            }
        }
        queues
    }

    /// The calls that this process has queued and is waiting on, by queue.
    pub(crate) fn queued_calls(&self) -> HashMap<QueueId, Vec<(CallId, EntryId)>> {
        let mut queues: HashMap<QueueId, Vec<_>> = HashMap::new();
        for (serial, replies) in &*self.submitted.lock() {
            if let Some(Ok(entry)) = replies.entry() {
                queues.entry(replies.queue.clone()).or_default().push((CallId(self.id, *serial), entry));
            }
        }
        queues
    }

    pub(crate) fn add_question(&self, question: Token, session: Option<SessionId>, sender: AnswerSender) {
        self.questions.lock().insert(question, (session, sender));
    }

    /// Says whether it was still unanswered.
    pub(crate) fn remove_question(&self, question: Token) -> bool {
        self.questions.lock().remove(&question).is_some()
    }

    fn answer(&self, question: Token, session: Option<SessionId>, body: Result<Json, Json>) {
        let mut questions = self.questions.lock();
        if questions.get(&question).is_some_and(|(owner, _)| *owner == session)
            && let Some((_, sender)) = questions.remove(&question)
        {
            let _ = sender.send(body);
        }
    }

    pub(crate) fn open_relays(&self) -> mpsc::Receiver<Relay> {
        let (sender, receiver) = mpsc::channel(RELAY_BACKLOG);
        *self.relays.lock() = Some(sender);
        receiver
    }

    fn relay(&self, relay: Relay) {
        if let Some(relays) = &*self.relays.lock()
            && relays.try_send(relay).is_err()
        {
            tracing::warn!("dropped a message of an HTTP+SSE session: the gateway is too far behind");
        }
    }

    pub(crate) fn add_consumer(&self, queue: QueueId, collect: &Arc<Notify>) {
        let mut consumers = self.consumers.lock();
        consumers.retain(|(_, collect)| collect.strong_count() > 0);
        consumers.push((queue, Arc::downgrade(collect)));
    }

    fn wake_consumers(&self, queue: &QueueId) {
        for (consumed, collect) in &*self.consumers.lock() {
            if consumed == queue
                && let Some(collect) = collect.upgrade()
            {
                collect.notify_one();
            }
        }
    }

    pub(crate) fn add_held_call<T: Cancellable + 'static>(&self, id: CallId, call: &Arc<T>) {
        let mut held = self.held.lock();
        if held.cancelled_early.contains(&id) {
            call.cancel();
        }
        held.calls.insert(id, Arc::<T>::downgrade(call));
    }

    pub(crate) fn remove_held_call(&self, id: CallId, call: &Arc<impl Cancellable>) {
        let mut held = self.held.lock();
        // A later attempt at the same call may have taken the entry over.
        if held.calls.get(&id).is_some_and(|current| std::ptr::addr_eq(current.as_ptr(), Arc::as_ptr(call))) {
            held.calls.remove(&id);
        }
    }

    fn cancel(&self, id: CallId) {
        let mut held = self.held.lock();
        if let Some(call) = held.calls.get(&id).and_then(Weak::upgrade) {
            return call.cancel();
        }
        if held.cancelled_early.len() == EARLY_CANCELLATIONS {
            held.cancelled_early.pop_front();
        }
        held.cancelled_early.push_back(id);
    }
}
