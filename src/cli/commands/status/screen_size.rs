//! The size of a screen, and how several lists share its rows.

use terminal_size::{Height, Width, terminal_size_of};

/// The number of rows to assume when stdout is not a terminal and `LINES` is not set.
const DEFAULT_ROWS: usize = 24;

/// The space available for output, in characters.
#[derive(Clone, Copy)]
pub struct ScreenSize {
    pub rows: usize,
    pub columns: usize,
}

impl ScreenSize {
    pub const UNLIMITED: ScreenSize = ScreenSize { rows: usize::MAX, columns: usize::MAX };

    /// Measures the terminal, less one row for the shell's prompt. If stdout is not a terminal, the width is
    /// unlimited.
    pub fn of_screen() -> ScreenSize {
        let (rows, columns) = match terminal_size_of(std::io::stdout()) {
            Some((Width(columns), Height(rows))) => (rows.into(), columns.into()),
            None => (
                std::env::var("LINES").ok().and_then(|it| it.parse().ok()).unwrap_or(DEFAULT_ROWS),
                usize::MAX,
            ),
        };
        ScreenSize { rows: rows.saturating_sub(1), columns }
    }
}

/// Divides `rows` among lists that want the given numbers of rows.
///
/// Every list that is not empty gets one row. The first list then gets all that it wants, and the others take turns.
pub fn share_rows<const N: usize>(rows: usize, wanted: [usize; N]) -> [usize; N] {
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
        assert_eq!(share_rows(usize::MAX, [2, 200, 0]), [2, 200, 0]);
        assert_eq!(share_rows(12, [2, 200, 3, 50]), [2, 4, 3, 3]);
        assert_eq!(share_rows(6, [30, 200, 0, 50]), [4, 1, 0, 1]);
        assert_eq!(share_rows(0, [30, 200]), [1, 1]);
    }
}
