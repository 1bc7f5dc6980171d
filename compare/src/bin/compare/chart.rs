//! The targeted rows as a bar chart.

use crate::race::Outcome;

const LABELS: f64 = 270.0;
const BARS: f64 = 400.0;
const ROW: usize = 28;
const TOP: usize = 48;

pub(crate) fn svg(outcomes: &[Outcome]) -> String {
    let ratio = |outcome: &Outcome| outcome.ratio().unwrap_or_default();
    let scale = BARS / outcomes.iter().map(ratio).fold(2.0, f64::max);
    let (width, bottom, parity) =
        (LABELS + BARS + 60.0, TOP + ROW * outcomes.len(), LABELS + scale);
    let bar = |(index, outcome): (usize, &Outcome)| {
        let (top, length, ratio) = (TOP + ROW * index, ratio(outcome) * scale, ratio(outcome));
        let (baseline, label_end, value_start) =
            (top + 14, LABELS - 8.0, (LABELS + length).max(parity) + 6.0);
        format!(
            "<text x='{label_end}' y='{baseline}' text-anchor='end'>{}</text>\
             <rect x='{LABELS}' y='{top}' width='{length:.0}' height='19' fill='#2f6f9f'/>\
             <text x='{value_start:.0}' y='{baseline}'>{ratio:.2}x</text>\n",
            outcome.row
        )
    };
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{width}' height='{}' font-family='sans-serif' font-size='13'>\n\
         <rect width='100%' height='100%' fill='white'/>\n\
         <text x='16' y='26' font-size='15' font-weight='bold'>ratewell's decisions a second, over the faster governor's</text>\n\
         {}<path d='M{parity:.0} {} V{bottom}' stroke='#c0392b' stroke-dasharray='4 3'/>\n\
         <text x='{parity:.0}' y='{}' text-anchor='middle' fill='#c0392b'>governor</text>\n</svg>\n",
        bottom + 26,
        outcomes.iter().enumerate().map(bar).collect::<String>(),
        TOP - 6,
        bottom + 15,
    )
}
