//! Rows as a bar chart.

use crate::race::Outcome;

const LABELS: f64 = 270.0;
const BARS: f64 = 400.0;
const ROW: usize = 24;
const ABOVE: usize = 44;
const BELOW: usize = 24;

/// Rows that have the same peer.
pub(crate) struct Panel {
    pub(crate) peer: &'static str,
    pub(crate) outcomes: Vec<Outcome>,
}

impl Panel {
    fn svg(&self, top: usize, scale: f64) -> String {
        let (first, parity) = (top + ABOVE, LABELS + scale);
        let bottom = first + ROW * self.outcomes.len();
        let bar = |(index, outcome): (usize, &Outcome)| {
            let (top, ratio) = (first + ROW * index, outcome.ratio());
            let (baseline, length) = (top + 13, ratio * scale);
            format!(
                "<text x='{}' y='{baseline}' text-anchor='end'>{}</text>\
                 <rect x='{LABELS}' y='{top}' width='{length:.0}' height='17' fill='#2f6f9f'/>\
                 <text x='{:.0}' y='{baseline}'>{ratio:.2}x</text>\n",
                LABELS - 8.0,
                outcome.row,
                (LABELS + length).max(parity) + 6.0,
            )
        };
        format!(
            "<text x='16' y='{}' font-size='15' font-weight='bold'>ratewell's decisions a second, over {}</text>\n\
             {}<path d='M{parity:.0} {} V{bottom}' stroke='#c0392b' stroke-dasharray='4 3'/>\n\
             <text x='{parity:.0}' y='{}' text-anchor='middle' fill='#c0392b'>as fast</text>\n",
            top + 26,
            self.peer,
            self.outcomes.iter().enumerate().map(bar).collect::<String>(),
            first - 6,
            bottom + 15,
        )
    }
}

pub(crate) fn svg(panels: &[Panel]) -> String {
    let ratios = panels.iter().flat_map(|panel| &panel.outcomes).map(Outcome::ratio);
    let scale = BARS / ratios.fold(2.0, f64::max);
    let (mut body, mut height) = (String::new(), 0);
    for panel in panels {
        body += &panel.svg(height, scale);
        height += ABOVE + ROW * panel.outcomes.len() + BELOW;
    }
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{}' height='{height}' font-family='sans-serif' font-size='13'>\n\
         <rect width='100%' height='100%' fill='white'/>\n{body}</svg>\n",
        LABELS + BARS + 60.0,
    )
}
