//! Plain-text tables.

pub use crate::view::word;
use crate::wire::vlmp::Name;

/// Lines up the rows under their headings. A first column that names only the default VLAN is left out.
pub fn render<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let rows: Vec<_> = [headings.map(String::from)].into_iter().chain(rows).collect();
    let is_idle = headings[0] == "VLAN" && rows.iter().skip(1).all(|row| row[0] == Name::DEFAULT);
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
            .skip(is_idle.into())
            .map(|(column, cell)| cell.clone() + &" ".repeat(padding(column, cell)));
        cells.collect::<String>().trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}
