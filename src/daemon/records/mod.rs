//! The store's documents, taken together.

#[cfg(test)]
mod kinds;
#[cfg(test)]
mod released;
