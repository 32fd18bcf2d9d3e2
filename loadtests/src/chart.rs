//! Bar charts, as SVG.

use std::fmt::Write;

const ROW_HEIGHT: usize = 30;
const LABEL_WIDTH: usize = 320;
const MAX_BAR_WIDTH: f64 = 320.;

/// One bar for each of `rows`. Those whose label holds `highlight` stand out.
pub fn bars(title: &str, rows: &[(String, f64)], highlight: &str) -> String {
    let escape = |text: &str| text.replace('&', "&amp;").replace('<', "&lt;");
    let largest = rows.iter().map(|(_, value)| *value).fold(f64::MIN_POSITIVE, f64::max);
    let height = 56 + ROW_HEIGHT * rows.len();
    let mut svg = format!(
        concat!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="720" height="{height}" "#,
            r##"font-family="sans-serif" font-size="14" fill="#1f2328">"##,
            "\n",
            r##"<rect width="100%" height="100%" fill="#fff"/>"##,
            "\n",
            r#"<text x="12" y="26" font-weight="bold">{title}</text>"#,
            "\n",
        ),
        height = height,
        title = escape(title),
    );
    for (index, (label, value)) in rows.iter().enumerate() {
        let top = 44 + ROW_HEIGHT * index;
        let baseline = top + 15;
        let width = value / largest * MAX_BAR_WIDTH;
        let colour = if label.contains(highlight) { "#0969da" } else { "#8c959f" };
        let label_end = LABEL_WIDTH - 10;
        let value_start = LABEL_WIDTH as f64 + width + 8.;
        let _ =
            write!(svg, r#"<text x="{label_end}" y="{baseline}" text-anchor="end">{}</text>"#, escape(label));
        let _ = write!(
            svg,
            r#"<rect x="{LABEL_WIDTH}" y="{top}" width="{width:.1}" height="20" fill="{colour}"/>"#
        );
        let _ = writeln!(svg, r#"<text x="{value_start:.1}" y="{baseline}">{value:.0}</text>"#);
    }
    svg + "</svg>\n"
}
