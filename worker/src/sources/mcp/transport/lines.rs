//! Reads lines of any length in bounded memory.

use mcpq_bus::move_if_huge;
use tokio::io::{AsyncBufReadExt, AsyncRead, BufReader};

use crate::outbound::Intake;

/// How much of each end of an overlong line is kept.
const KEPT_BYTES: usize = 256;
const BUFFER_SIZE: usize = 64 << 10;

pub(super) struct Lines<R> {
    reader: BufReader<R>,
    limit: usize,
    line: Vec<u8>,
    /// For lines that can be large.
    intake: Option<Intake>,
}

pub(super) enum Line<'a> {
    Whole(&'a [u8]),
    TooLong { head: &'a [u8], tail: &'a [u8] },
}

impl<R: AsyncRead + Unpin> Lines<R> {
    pub(super) fn new(reader: R, limit: usize, intake: Option<Intake>) -> Self {
        Self {
            reader: BufReader::with_capacity(BUFFER_SIZE, reader),
            limit: limit.max(2 * KEPT_BYTES),
            line: Vec::new(),
            intake,
        }
    }

    /// The next line, or `None` at the end. Not cancel-safe.
    pub(super) async fn next(&mut self) -> Option<Line<'_>> {
        self.line.clear();
        self.line.shrink_to(BUFFER_SIZE);
        if let Some(intake) = &mut self.intake {
            intake.clear();
        }
        let mut too_long = false;
        loop {
            let buffer = self.reader.fill_buf().await.ok()?;
            if buffer.is_empty() && self.line.is_empty() {
                return None;
            }
            let end = memchr::memchr(b'\n', buffer);
            let taken = end.unwrap_or(buffer.len());
            let done = end.is_some() || buffer.is_empty();
            if let Some(intake) = self.intake.as_mut().filter(|_| !too_long) {
                intake.grow(taken).await;
            }
            self.line.extend_from_slice(&buffer[..taken]);
            self.reader.consume(taken + usize::from(end.is_some()));
            too_long |= self.line.len() > self.limit;
            if too_long {
                self.line.drain(KEPT_BYTES..self.line.len() - KEPT_BYTES);
            }
            if done {
                move_if_huge(self.line.len()).await;
                let (head, tail) = self.line.split_at(KEPT_BYTES.min(self.line.len()));
                return Some(if too_long { Line::TooLong { head, tail } } else { Line::Whole(&self.line) });
            }
        }
    }
}
