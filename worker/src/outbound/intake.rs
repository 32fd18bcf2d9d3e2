//! Bounds what a worker reads from servers: each message by `max_result`, and all of them together by a budget.
//!
//! Without room, a reader pauses, and so holds its server back. Nothing is dropped.

use std::sync::Arc;

use bytes::Bytes;
use mcpq_bus::{Budget, Charge, Party, move_if_huge};
use mcpq_http_client::{Body, Error, next_chunk};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// The room that all of a worker's readers share. Half is for what is being read, and half for what is being sent on.
#[derive(Clone)]
pub(crate) struct ResultRoom {
    reading: Budget,
    sending: Budget,
    /// Lets one reader go past the budget, or several could each hold a part and wait for the others.
    overdraft: Arc<Semaphore>,
}

#[derive(Clone)]
pub(crate) struct ResultLimits {
    pub(crate) max: usize,
    pub(crate) room: ResultRoom,
}

/// What one reader holds of the message that it is reading.
pub(crate) struct Intake {
    room: ResultRoom,
    bytes: usize,
    charge: Option<Charge>,
    overdraft: Option<OwnedSemaphorePermit>,
}

impl ResultRoom {
    /// `sending` is charged by the bus.
    pub(crate) fn new(sending: Budget) -> Self {
        Self { reading: Budget::default(), sending, overdraft: Arc::new(Semaphore::new(1)) }
    }
}

impl ResultLimits {
    pub(crate) fn intake(&self) -> Intake {
        Intake { room: self.room.clone(), bytes: 0, charge: None, overdraft: None }
    }

    /// A whole body, or `None` if it is longer than the limit once it is decoded.
    pub(crate) async fn read(&self, mut body: Body) -> Result<Option<Bytes>, Error> {
        let expected = body.known_length().map(|length| usize::try_from(length).unwrap_or(usize::MAX));
        let mut intake = match expected {
            Some(length) if length <= Budget::SMALL || length > self.max => {
                return mcpq_http_client::read_body(body, self.max).await;
            }
            _ => self.intake(),
        };
        // A reader that waits for all of it holds nothing meanwhile.
        intake.grow(expected.unwrap_or(0)).await;
        let mut whole = Vec::with_capacity(expected.unwrap_or(0));
        while let Some(chunk) = next_chunk(&mut body).await? {
            if whole.len() + chunk.len() > self.max {
                return Ok(None);
            }
            if expected.is_none() {
                intake.grow(chunk.len()).await;
            }
            whole.extend_from_slice(&chunk);
        }
        move_if_huge(whole.len()).await;
        Ok(Some(whole.into()))
    }
}

impl Intake {
    /// Waits for room for that many more bytes.
    pub(crate) async fn grow(&mut self, bytes: usize) {
        self.bytes += bytes;
        if self.bytes > Budget::SMALL {
            Box::pin(self.await_room(bytes)).await;
            self.charge.get_or_insert_with(|| self.room.reading.charge(Party::default(), 0)).add(bytes);
        }
    }

    /// The message is complete.
    pub(crate) fn clear(&mut self) {
        (self.bytes, self.charge, self.overdraft) = (0, None, None);
    }

    async fn await_room(&mut self, bytes: usize) {
        let ResultRoom { reading, sending, overdraft } = &self.room;
        // It keeps its place in the line for the overdraft.
        let mut turn = std::pin::pin!(overdraft.clone().acquire_owned());
        loop {
            let (read, sent) = (reading.released(), sending.released());
            let half = sending.total() / 2;
            let may_read = self.overdraft.is_some() || reading.held() + bytes <= half;
            if may_read && sending.held() <= half {
                return;
            }
            tokio::select! {
                Ok(permit) = &mut turn, if self.overdraft.is_none() => self.overdraft = Some(permit),
                () = read => {}
                () = sent => {}
            }
        }
    }
}
