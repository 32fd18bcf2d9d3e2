//! The calls of the fault run. A call's number decides all about it.

const LONGEST_MS: u64 = 500;
pub(super) const PROGRESS_STEPS: u64 = 5;
const LARGE_BYTES: std::ops::Range<usize> = 100_000..3_000_000;

#[derive(Clone, Copy)]
pub(super) struct Work {
    pub(super) number: u64,
    ms: u64,
    pub(super) has_progress: bool,
    argument_bytes: usize,
    pub(super) result_bytes: usize,
}

impl Work {
    pub(super) fn new(number: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(number);
        let mut large = || if random.u32(..2000) == 0 { random.usize(LARGE_BYTES) } else { 0 };
        let (argument_bytes, result_bytes) = (large(), large());
        Self {
            number,
            ms: random.u64(..=LONGEST_MS),
            has_progress: random.u32(..100) == 0,
            argument_bytes,
            result_bytes,
        }
    }

    pub(super) fn is_retry_safe(self) -> bool {
        self.number.is_multiple_of(2)
    }

    pub(super) fn is_large(self) -> bool {
        self.argument_bytes + self.result_bytes > 0
    }

    pub(super) fn tool(self) -> &'static str {
        if self.is_retry_safe() { "echo_safe" } else { "echo" }
    }

    pub(super) fn text(self) -> String {
        format!(r#""call-{}.""#, self.number)
    }

    pub(super) fn arguments(self) -> String {
        let Self { number, ms, result_bytes, .. } = self;
        let (text, padding) = (self.text(), "x".repeat(self.argument_bytes));
        let steps = if self.has_progress { PROGRESS_STEPS } else { 0 };
        format!(
            r#"{{"text":{text},"tag":{number},"ms":{ms},"steps":{steps},"bytes":{result_bytes},"padding":"{padding}"}}"#
        )
    }
}
