//! Something for each pointer from one block to another.

use super::index::{BlockIndex, Lookup};
use super::reader::Reader;
use crate::system::memory::Memory;
use crate::system::workers;

/// This many consecutive blocks are one thread's job.
const PART: usize = 1 << 14;

/// A pointer as it was read.
#[derive(Clone, Copy)]
pub struct Found {
    pub source: u32,
    pub target: u32,
    /// Where the word is.
    pub address: u64,
    pub value: u64,
}

pub struct Edges<T>(Vec<Part<T>>);

struct Part<T> {
    /// Where the edges of each block start, and where the last one's end.
    starts: Vec<usize>,
    edges: Vec<T>,
}

impl<T> Default for Edges<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: Send> Edges<T> {
    /// `keep` is also given the last edge that it kept for the same source.
    pub fn read(
        index: &BlockIndex,
        memory: &Memory,
        keep: impl Fn(Found, Option<&T>) -> Option<T> + Sync,
    ) -> Self {
        let empty = |_| Part { starts: vec![0], edges: Vec::new() };
        let mut parts = Vec::from_iter((0..index.len().div_ceil(PART)).map(empty));
        // The largest blocks have mappings of their own, at the top, and should not come last.
        workers::share_out(parts.iter_mut().enumerate().rev(), |jobs| {
            let (mut reader, mut lookup) = (Reader::new(memory), Lookup::new(index));
            for (number, Part { starts, edges }) in jobs {
                let sources = number * PART..index.len().min((number + 1) * PART);
                starts.reserve_exact(sources.len());
                for source in sources.map(|source| source as u32) {
                    let first = edges.len();
                    reader.block_words(index, source, |address, value| {
                        if let Some(target) = lookup.find(value)
                            && let Some(edge) = keep(
                                Found { source, target, address, value },
                                edges[first..].last(),
                            )
                        {
                            edges.push(edge);
                        }
                    });
                    starts.push(edges.len());
                }
                edges.shrink_to_fit();
            }
        });
        Self(parts)
    }

    /// In order of address.
    #[inline]
    pub fn of(&self, block: u32) -> &[T] {
        let (part, number) = (&self.0[block as usize / PART], block as usize % PART);
        &part.edges[part.starts[number]..part.starts[number + 1]]
    }
}
