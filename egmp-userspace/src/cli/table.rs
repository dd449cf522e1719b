//! Plain-text tables.

pub use crate::view::word;

/// Lines up the rows under their headings.
pub fn render<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let rows: Vec<_> = [headings.map(String::from)].into_iter().chain(rows).collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0)
    });
    let line = |row: &[String; N]| {
        let padding = |column: usize, cell: &String| {
            if column + 1 < N { widths[column] + 2 - cell.chars().count() } else { 0 }
        };
        let cells = row
            .iter()
            .enumerate()
            .map(|(column, cell)| cell.clone() + &" ".repeat(padding(column, cell)));
        cells.collect::<String>().trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}
