//! Every interleaving and weak-memory outcome of the ring and the doorbell.

use std::sync::atomic::Ordering;

use heapsleuth_protocol::atomic::Atomic;
use heapsleuth_protocol::layout::Doorbell;
use heapsleuth_protocol::record::Record;
use heapsleuth_protocol::ring::{self, Consumer, Producer, Ring};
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
}

impl Shared {
    fn new() -> Arc<Self> {
        Arc::new(Self {
            head: Word::Counter(AtomicU64::new(0)),
            tail: Word::Counter(AtomicU64::new(0)),
            cells: [(); 2].map(|()| [(); 4].map(|()| Word::Data(Cell::new(0)))),
            doorbell: Doorbell { word: Bell(AtomicU64::new(0)) },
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
