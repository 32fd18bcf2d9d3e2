//! Keeps children from reading the environment and the memory of this process, which hold its secrets.

/// It must run before any thread is started, since a thread has capabilities of its own.
#[cfg(target_os = "linux")]
pub(crate) fn hide_from_children() {
    use rustix::process::{DumpableBehavior, geteuid, set_dumpable_behavior};
    use rustix::thread::{CapabilitySet, remove_capability_from_bounding_set};

    if let Err(cause) = set_dumpable_behavior(DumpableBehavior::NotDumpable) {
        tracing::warn!(%cause, "children can read this process's environment");
    }
    if geteuid().is_root() {
        // Each of these would let a child of root's read it all the same.
        for capability in [CapabilitySet::SYS_PTRACE, CapabilitySet::SYS_ADMIN, CapabilitySet::PERFMON] {
            // It fails where root has been stripped of its capabilities already.
            let _ = remove_capability_from_bounding_set(capability);
        }
    }
}

/// Other systems have no such switch, so secrets belong in files there.
#[cfg(not(target_os = "linux"))]
pub(crate) fn hide_from_children() {}
