//! How much memory this process may use, by its control groups.

use std::path::Path;

/// Without a limit, version 1 gives a number near the top of its range.
const NO_LIMIT: u64 = 1 << 60;

/// The least limit of its control group and of those above it, under either version. `None` if there is none.
pub(super) fn limit() -> Option<u64> {
    limit_under(Path::new("/sys/fs/cgroup"), &std::fs::read_to_string("/proc/self/cgroup").ok()?)
}

/// Each line of `groups` is `NUMBER:CONTROLLERS:PATH`. A container sees its own group at the root, whatever the path.
fn limit_under(root: &Path, groups: &str) -> Option<u64> {
    let limit_of = |line: &str| {
        let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
        let (mount, file) = match controllers {
            "" => (root.to_owned(), "memory.max"),
            "memory" => (root.join("memory"), "memory.limit_in_bytes"),
            _ => return None,
        };
        let read =
            |group: &Path| std::fs::read_to_string(mount.join(group).join(file)).ok()?.trim().parse().ok();
        Path::new(path.trim_start_matches('/')).ancestors().filter_map(read).min()
    };
    groups.lines().filter_map(limit_of).min().filter(|limit| *limit < NO_LIMIT)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limit_with(files: &[(&str, &str)], groups: &str) -> Option<u64> {
        let root = tempfile::tempdir().unwrap();
        for (path, text) in files {
            let path = root.path().join(path);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, text).unwrap();
        }
        limit_under(root.path(), groups)
    }

    #[test]
    fn the_least_limit_on_the_way_up_counts() {
        let files = [("pod/app/memory.max", "max\n"), ("pod/memory.max", "512\n"), ("memory.max", "1024\n")];
        assert_eq!(limit_with(&files, "0::/pod/app\n"), Some(512));
        assert_eq!(limit_with(&[("memory.max", "max\n")], "0::/\n"), None);
    }

    #[test]
    fn version_one_is_read_in_a_container_too() {
        let (file, groups) = ("memory/memory.limit_in_bytes", "5:cpu:/docker/a\n4:memory:/docker/a\n0::/\n");
        assert_eq!(limit_with(&[(file, "2048\n")], groups), Some(2048));
        assert_eq!(limit_with(&[(file, "9223372036854771712\n")], groups), None);
    }
}
