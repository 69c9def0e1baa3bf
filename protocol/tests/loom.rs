//! Every interleaving and weak-memory outcome of the ring, the doorbell and the slot.

use std::sync::atomic::Ordering;

use heapsleuth_protocol::atomic::Atomic;
use heapsleuth_protocol::layout::Doorbell;
use heapsleuth_protocol::record::Record;
use heapsleuth_protocol::ring::{self, Consumer, Producer, Ring};
use heapsleuth_protocol::slot::{Activity, Answer, ThreadStatus};
use loom::cell::Cell;
use loom::sync::Arc;
use loom::sync::atomic::AtomicU64;
use loom::thread;

/// A ring's counter is a loom atomic. Its words are plain cells, so that loom rejects any access
/// that the counters fail to order, in either direction.
enum Word {
    Counter(AtomicU64),
    Data(Cell<u64>),
}

impl Default for Word {
    fn default() -> Self {
        Self::Counter(AtomicU64::new(0))
    }
}

impl Atomic<u64> for Word {
    fn load(&self, order: Ordering) -> u64 {
        match self {
            Self::Counter(counter) => counter.load(order),
            Self::Data(cell) => cell.get(),
        }
    }

    fn store(&self, value: u64, order: Ordering) {
        match self {
            Self::Counter(counter) => counter.store(value, order),
            Self::Data(cell) => cell.set(value),
        }
    }

    fn swap(&self, _: u64, _: Ordering) -> u64 {
        unreachable!("rings do not swap")
    }
}

struct Bell(AtomicU64);

impl Atomic<u32> for Bell {
    fn load(&self, order: Ordering) -> u32 {
        self.0.load(order) as u32
    }

    fn store(&self, value: u32, order: Ordering) {
        self.0.store(value.into(), order);
    }

    fn swap(&self, value: u32, order: Ordering) -> u32 {
        self.0.swap(value.into(), order) as u32
    }
}

struct Shared {
    head: Word,
    tail: Word,
    cells: [ring::Cell<Word>; 2],
    doorbell: Doorbell<Bell>,
    answer: Answer<Word>,
    status: ThreadStatus<Word>,
    /// Stands for the program's memory.
    heap: Word,
}

impl Shared {
    fn new() -> Arc<Self> {
        Arc::new(Self {
            head: Word::default(),
            tail: Word::default(),
            cells: [(); 2].map(|()| [(); 4].map(|()| Word::Data(Cell::new(0)))),
            doorbell: Doorbell { word: Bell(AtomicU64::new(0)) },
            answer: Answer::default(),
            status: ThreadStatus::default(),
            heap: Word::Data(Cell::new(0)),
        })
    }

    fn ring(&self) -> Ring<'_, Word> {
        Ring::new(&self.head, &self.tail, &self.cells)
    }
}

#[test]
fn every_record_arrives_once_and_in_order_across_a_wrap() {
    loom::model(|| {
        let shared = Shared::new();
        let producer_side = shared.clone();
        let producer = thread::spawn(move || {
            let mut producer = Producer::new(producer_side.ring());
            for size in 1..=3 {
                while !producer.has_room() && !producer.find_room() {
                    thread::yield_now();
                }
                producer.send(Record { size, ..Record::default() });
            }
        });
        let mut consumer = Consumer::new(shared.ring());
        for expected in 1..=3 {
            while consumer.refresh().map(|()| consumer.available()).unwrap() == 0 {
                thread::yield_now();
            }
            assert_eq!(ring::read(&consumer.unread()[0]).size, expected);
            consumer.consume(1);
            consumer.release();
        }
        producer.join().unwrap();
    });
}

#[test]
fn a_sleeper_sees_the_work_or_is_woken() {
    loom::model(|| {
        let shared = Shared::new();
        let producer_side = shared.clone();
        let producer = thread::spawn(move || {
            let mut producer = Producer::new(producer_side.ring());
            assert!(producer.find_room());
            producer.send(Record::default());
            producer_side.doorbell.ring()
        });
        let mut consumer = Consumer::new(shared.ring());
        shared.doorbell.prepare_to_sleep();
        consumer.refresh().unwrap();
        let woken = producer.join().unwrap();
        assert!(consumer.available() == 1 || woken);
    });
}

/// Runs a thread of the program beside the collector.
fn side_by_side(before: fn(&Shared), program: fn(&Shared), collector: fn(&Shared)) {
    loom::model(move || {
        let shared = Shared::new();
        before(&shared);
        let program_side = shared.clone();
        let program = thread::spawn(move || program(&program_side));
        collector(&shared);
        program.join().unwrap();
    });
}

fn wait_for<T>(mut look: impl FnMut() -> Option<T>) -> T {
    loop {
        match look() {
            Some(found) => return found,
            None => thread::yield_now(),
        }
    }
}

fn publish(shared: &Shared) {
    let mut producer = Producer::new(shared.ring());
    assert!(producer.find_room());
    producer.send(Record::default());
}

#[test]
fn a_thread_gets_its_own_answer_once_the_collector_has_read_its_memory() {
    side_by_side(
        |shared| shared.answer.give(1),
        |shared| {
            shared.heap.store(5, Ordering::Relaxed);
            shared.answer.clear();
            publish(shared);
            assert_eq!(wait_for(|| shared.answer.get()), 2);
            shared.heap.store(6, Ordering::Relaxed);
        },
        |shared| {
            wait_for(|| (Consumer::new(shared.ring()).backlog() > 0).then_some(()));
            assert_eq!(shared.heap.load(Ordering::Relaxed), 5);
            shared.answer.give(2);
        },
    );
}

#[test]
fn a_thread_that_has_left_its_hook_has_published_its_records() {
    side_by_side(
        |shared| shared.status.announce(Activity::InHook),
        |shared| {
            publish(shared);
            shared.status.announce(Activity::Outside);
        },
        |shared| {
            wait_for(|| (!shared.status.is(Activity::InHook)).then_some(()));
            assert_eq!(Consumer::new(shared.ring()).backlog(), 1);
        },
    );
}

#[test]
fn a_paused_thread_has_saved_its_registers() {
    side_by_side(
        |_| (),
        |shared| shared.status.pause(64, [7]),
        |shared| {
            let (stack_pointer, registers) = wait_for(|| shared.status.paused_at());
            assert_eq!((stack_pointer, registers[0]), (64, 7));
        },
    );
}

#[test]
fn a_new_owners_id_comes_with_its_descriptor() {
    side_by_side(
        |shared| shared.status.set_owner(1, 100),
        |shared| shared.status.set_owner(2, 200),
        |shared| assert_ne!(shared.status.owner(), (2, 100)),
    );
}
