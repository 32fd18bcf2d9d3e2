//! Writing to a terminal, or to whatever stands in for one.

/// A longer cell is printed whole, but the others are not padded to match it.
const MAX_COLUMN_WIDTH: usize = 200;

/// `println!` for output that may be piped into something that stops reading.
macro_rules! outln {
    ($($argument:tt)*) => {{
        use std::io::Write;
        let _ = writeln!(std::io::stdout(), $($argument)*);
    }};
}
pub(crate) use outln;

/// Text from servers may hold control characters, which would drive the terminal.
pub(crate) fn printable(text: &str) -> String {
    text.chars().map(|c| if c.is_control() { ' ' } else { c }).collect()
}

/// As [`printable`], for text that a person decides on: what is invisible, or reorders the rest, is spelt out.
pub(crate) fn exact(text: &str) -> String {
    mcpq_protocol::visible(&text.replace(['\r', '\n'], " "))
}

/// Aligned columns under their headings.
pub(crate) fn print_table<const N: usize>(headings: [&str; N], rows: impl IntoIterator<Item = [String; N]>) {
    let mut table = vec![headings.map(String::from)];
    for row in rows {
        table.push(row.map(|cell| exact(&cell)));
    }
    let widths: [usize; N] = std::array::from_fn(|column| {
        let widest = table.iter().map(|row| row[column].chars().count()).max();
        widest.unwrap_or(0).min(MAX_COLUMN_WIDTH)
    });
    for row in table {
        let line: String = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
        outln!("{}", line.trim_end());
    }
}
