//! One process's table with a row for some of the stacks.

use heapsleuth_recording::StackId;
use rustc_hash::FxHashMap;

pub trait Row {
    fn stack(&self) -> StackId;
}

/// For each stack, the process that used it last and its row there. All processes share it, since
/// one of their own would cost each as much as all the stacks of the run.
#[derive(Default)]
pub struct Recent(Vec<(u32, u32)>);

impl Recent {
    #[inline(always)]
    pub fn prefetch(&self, stack: StackId) {
        self.0.get(stack.0 as usize).inspect(|entry| crate::system::prefetch(*entry));
    }
}

pub struct ByStack<T> {
    /// Tells this process from others in [`Recent`]. Never 0.
    owner: u32,
    pub rows: Vec<T>,
    /// Of the first `indexed` rows. It is needed only once another process has used the same stack.
    positions: FxHashMap<StackId, u32>,
    indexed: usize,
}

impl<T: Row> ByStack<T> {
    pub fn new(process: usize) -> Self {
        Self {
            owner: process as u32 + 1,
            rows: Vec::new(),
            positions: FxHashMap::default(),
            indexed: 0,
        }
    }

    /// The position of the stack's row, which is made if there is none.
    #[inline(always)]
    pub fn find(&mut self, stack: StackId, recent: &mut Recent, new: impl FnOnce() -> T) -> u32 {
        match recent.0.get(stack.0 as usize) {
            Some(&(owner, position)) if owner == self.owner => position,
            _ => self.find_slowly(stack, recent, new),
        }
    }

    #[cold]
    #[inline(never)]
    fn find_slowly(&mut self, stack: StackId, recent: &mut Recent, new: impl FnOnce() -> T) -> u32 {
        let index = stack.0 as usize;
        recent.0.resize(recent.0.len().max(index + 1), (0, 0));
        let was_used = recent.0[index].0 != 0;
        let position = was_used.then(|| self.search(stack)).flatten().unwrap_or_else(|| {
            self.rows.push(new());
            self.rows.len() as u32 - 1
        });
        recent.0[index] = (self.owner, position);
        position
    }

    fn search(&mut self, stack: StackId) -> Option<u32> {
        let first = std::mem::replace(&mut self.indexed, self.rows.len());
        self.positions.extend(self.rows[first..].iter().map(Row::stack).zip(first as u32..));
        self.positions.get(&stack).copied()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Row for StackId {
        fn stack(&self) -> StackId {
            *self
        }
    }

    #[test]
    fn processes_that_take_turns_keep_their_own_rows() {
        let (mut recent, mut tables) = (Recent::default(), [0, 1].map(ByStack::new));
        let turns =
            [(0, 5), (0, 9), (1, 9), (0, 7), (1, 5), (0, 9), (0, 5), (1, 7), (1, 9), (0, 7)];
        let positions = turns.map(|(process, stack)| {
            tables[process].find(StackId(stack), &mut recent, || StackId(stack))
        });
        assert_eq!(positions, [0, 1, 0, 2, 1, 1, 0, 2, 0, 2]);
    }
}
