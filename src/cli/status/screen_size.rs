//! The size of a screen, and how several lists share its rows.

use terminal_size::{Height, Width, terminal_size_of};

const USUAL_ROWS: usize = 24;

#[derive(Clone, Copy)]
pub struct ScreenSize {
    pub rows: usize,
    pub columns: usize,
}

impl ScreenSize {
    pub const ENDLESS: ScreenSize = ScreenSize { rows: usize::MAX, columns: usize::MAX };

    /// One row is left for the prompt. In a pipe no line is cut.
    pub fn of_screen() -> ScreenSize {
        let (rows, columns) = match terminal_size_of(std::io::stdout()) {
            Some((Width(columns), Height(rows))) => (rows.into(), columns.into()),
            None => {
                (std::env::var("LINES").ok().and_then(|it| it.parse().ok()).unwrap_or(USUAL_ROWS), usize::MAX)
            }
        };
        ScreenSize { rows: rows.saturating_sub(1), columns }
    }
}

/// Each list gets one row. The first then gets all that it wants, and the others take turns.
pub fn share<const N: usize>(rows: usize, wanted: [usize; N]) -> [usize; N] {
    let mut given = wanted.map(|wanted| wanted.min(1));
    let mut left = rows.saturating_sub(given.iter().sum());
    while left > 0 {
        let is_short = |list: &usize| given[*list] < wanted[*list];
        let Some(next) = (0..N).filter(is_short).min_by_key(|list| (*list > 0, given[*list])) else { break };
        given[next] += 1;
        left -= 1;
    }
    given
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_list_comes_first_and_no_list_vanishes() {
        assert_eq!(share(usize::MAX, [2, 200, 0]), [2, 200, 0]);
        assert_eq!(share(12, [2, 200, 3, 50]), [2, 4, 3, 3]);
        assert_eq!(share(6, [30, 200, 0, 50]), [4, 1, 0, 1]);
        assert_eq!(share(0, [30, 200]), [1, 1]);
    }
}
