//! The lost blocks, and how they point at each other.

use heapsleuth_protocol::handshake::Span;

use super::index::{BlockIndex, Lookup};
use super::reader::Reader;
use crate::model::block::Block;

#[derive(Clone, Copy)]
pub struct LostBlock {
    pub span: Span,
    pub block: Block,
}

/// A word in one lost block that points into another, or into the same one.
#[derive(Clone, Copy)]
pub struct Pointer {
    /// Where the word is in its block.
    pub offset: u64,
    pub target: u32,
    /// Whether it points at the target's first byte.
    pub to_start: bool,
}

#[derive(Default)]
pub struct Lost {
    /// In address order.
    pub blocks: Vec<LostBlock>,
    first_pointer: Vec<usize>,
    pointers: Vec<Pointer>,
}

impl Lost {
    pub(super) fn read(blocks: Vec<LostBlock>, index: &BlockIndex, reader: &mut Reader) -> Self {
        let (mut first_pointer, mut pointers) = (vec![0], Vec::new());
        let mut lookup = Lookup::new(index);
        for (number, source) in (0..).zip(&blocks) {
            reader.block_words(index, number, |address, value| {
                if let Some(target) = lookup.find(value) {
                    pointers.push(Pointer {
                        offset: address - source.span.start,
                        target,
                        to_start: value == index.span(target).start,
                    });
                }
            });
            first_pointer.push(pointers.len());
        }
        Self { blocks, first_pointer, pointers }
    }

    pub fn numbers(&self) -> std::ops::Range<u32> {
        0..self.blocks.len() as u32
    }

    pub fn block(&self, number: u32) -> &LostBlock {
        &self.blocks[number as usize]
    }

    /// The first to be allocated, of some blocks.
    pub fn oldest(&self, numbers: &[u32]) -> u32 {
        // Serial numbers wrap round, so only their differences count.
        let serial = |number: u32| self.block(number).block.serial();
        let older =
            |a: u32, b: u32| if (serial(b).wrapping_sub(serial(a)) as i32) < 0 { b } else { a };
        numbers.iter().copied().reduce(older).unwrap_or_default()
    }

    /// In order of offset.
    pub fn pointers_in(&self, number: u32) -> &[Pointer] {
        &self.pointers[self.first_pointer[number as usize]..self.first_pointer[number as usize + 1]]
    }
}
