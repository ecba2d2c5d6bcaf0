//! What agents spend: counting tokens in their transcripts, pricing them, and holding them to budgets.

pub mod allowance;
pub mod budget;
pub mod count;
mod file_reader;
pub mod prices;
pub mod spend;
#[cfg(test)]
mod tests;
