//! Bar charts, as SVG.

use std::fmt::Write;

const ROW: usize = 30;
const LABELS: usize = 250;
const BARS: f64 = 380.;

/// One bar for each of `rows`. Those whose label holds `stress` stand out.
pub fn bars(title: &str, rows: &[(String, f64)], stress: &str) -> String {
    let escape = |text: &str| text.replace('&', "&amp;").replace('<', "&lt;");
    let most = rows.iter().map(|(_, value)| *value).fold(f64::MIN_POSITIVE, f64::max);
    let mut svg = format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="720" height="{}" font-family="sans-serif" font-size="14" fill="#1f2328">
<rect width="100%" height="100%" fill="#fff"/>
<text x="12" y="26" font-weight="bold">{}</text>
"##,
        56 + ROW * rows.len(),
        escape(title)
    );
    for (index, (label, value)) in rows.iter().enumerate() {
        let (top, width) = (44 + ROW * index, value / most * BARS);
        let colour = if label.contains(stress) { "#0969da" } else { "#8c959f" };
        let _ = writeln!(
            svg,
            r#"<text x="{}" y="{baseline}" text-anchor="end">{}</text><rect x="{LABELS}" y="{top}" width="{width:.1}" height="20" fill="{colour}"/><text x="{:.1}" y="{baseline}">{value:.0}</text>"#,
            LABELS - 10,
            escape(label),
            LABELS as f64 + width + 8.,
            baseline = top + 15,
        );
    }
    svg + "</svg>\n"
}
