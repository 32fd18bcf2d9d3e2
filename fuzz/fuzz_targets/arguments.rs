#![no_main]

#[expect(dead_code, reason = "each target checks one of the laws")]
#[path = "../../protocol/tests/properties/laws.rs"]
mod laws;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    laws::arguments(bytes);
});
