//! Bounds the work of one pass over a call's arguments.

use std::cell::Cell;

/// Which way a number is read if no `f64` holds it.
#[derive(Clone, Copy)]
pub(crate) enum Rounding {
    Down,
    Up,
}

/// Once it has run out, arrays, objects and strings look empty. The validator then ends soon, and nothing that it
/// finds from there on counts.
pub(crate) struct Meter {
    pub(crate) rounding: Rounding,
    /// A step is a look at one value, or at a few bytes of text.
    steps_left: Cell<usize>,
    errors_left: Cell<usize>,
    has_run_out: Cell<bool>,
    has_sound_error: Cell<bool>,
    has_rounded: Cell<bool>,
}

impl Meter {
    /// The validator keeps each error in memory, with those of every alternative that it has tried.
    const MAX_ERRORS: usize = 1000;

    pub(crate) fn new(steps: usize, rounding: Rounding) -> Self {
        Self {
            rounding,
            steps_left: steps.into(),
            errors_left: Self::MAX_ERRORS.into(),
            has_run_out: false.into(),
            has_sound_error: false.into(),
            has_rounded: false.into(),
        }
    }

    /// Says whether the work may go on.
    pub(crate) fn spend(&self, steps: usize) -> bool {
        self.take(&self.steps_left, steps)
    }

    pub(crate) fn note_error(&self) {
        if self.take(&self.errors_left, 1) {
            self.has_sound_error.set(true);
        }
    }

    pub(crate) fn note_rounding(&self) {
        self.has_rounded.set(true);
    }

    pub(crate) fn has_run_out(&self) -> bool {
        self.has_run_out.get()
    }

    /// Whether an error was found before it ran out.
    pub(crate) fn has_sound_error(&self) -> bool {
        self.has_sound_error.get()
    }

    pub(crate) fn has_rounded(&self) -> bool {
        self.has_rounded.get()
    }

    fn take(&self, left: &Cell<usize>, amount: usize) -> bool {
        match left.get().checked_sub(amount) {
            Some(rest) => left.set(rest),
            None => self.has_run_out.set(true),
        }
        !self.has_run_out()
    }
}
