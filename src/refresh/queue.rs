//! Decides which due refresh starts next, so that slow or failing peers cannot take all the slots.
//!
//! Origins take turns. A refresh that has waited on the network for a while is *parked*: it keeps
//! its socket, but gives up its place among the active ones.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

/// Enough to keep the cores busy, and few enough that a handshake is not starved into a timeout.
const MAX_ACTIVE: usize = 128;

/// In order of precedence.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Class {
    Healthy,
    /// Never tried, or slow last time.
    Doubtful,
    Failing,
}

const CLASSES: [Class; 3] = [Class::Healthy, Class::Doubtful, Class::Failing];
/// Of so many starts, each lower class has the first claim to one. Otherwise an origin that its
/// healthy peers keep busy would never be asked for a new peer, or for one that failed once.
const ROUND: usize = 8;

pub(super) struct Queue<T> {
    lanes: HashMap<Arc<str>, Lane<T>>,
    /// For each class, the origins that may have something to start.
    turns: [VecDeque<Arc<str>>; 3],
    running: Load,
    active: Load,
    starts: usize,
    max_running: usize,
    pub max_per_origin: usize,
}

/// Held by a running refresh, and given back with [`Queue::release`].
#[derive(Debug)]
pub(super) struct Seat {
    origin: Arc<str>,
    pub class: Class,
    parked: bool,
}

struct Lane<T> {
    waiting: [VecDeque<T>; 3],
    has_turn: [bool; 3],
    running: Load,
}

#[derive(Clone, Copy, Default)]
struct Load([usize; 3]);

impl Load {
    /// A quarter of the slots is kept for healthy peers, and failing ones get half at most.
    fn admits(self, class: Class, slots: usize) -> bool {
        let [healthy, doubtful, failing] = self.0;
        healthy + doubtful + failing < slots
            && (class == Class::Healthy || doubtful + failing < (slots * 3 / 4).max(1))
            && (class != Class::Failing || failing < (slots / 2).max(1))
    }
}

impl<T> Queue<T> {
    pub fn new(max_running: usize, max_per_origin: usize) -> Self {
        let (running, active) = Default::default();
        Self {
            lanes: HashMap::new(),
            turns: Default::default(),
            running,
            active,
            starts: 0,
            max_running,
            max_per_origin,
        }
    }

    pub fn push(&mut self, origin: &str, class: Class, item: T, urgent: bool) {
        let origin: Arc<str> = origin.into();
        let lane = self.lanes.entry(origin.clone()).or_insert_with(|| Lane {
            waiting: Default::default(),
            has_turn: [false; 3],
            running: Load::default(),
        });
        let (waiting, turns) = (&mut lane.waiting[class as usize], &mut self.turns[class as usize]);
        if urgent {
            waiting.push_front(item)
        } else {
            waiting.push_back(item)
        }
        if !std::mem::replace(&mut lane.has_turn[class as usize], true) {
            if urgent { turns.push_front(origin) } else { turns.push_back(origin) }
        }
    }

    pub fn next(&mut self) -> Option<(T, Seat)> {
        let favoured = CLASSES.get(self.starts % ROUND).copied();
        let next = favoured.into_iter().chain(CLASSES).find_map(|class| self.next_of(class))?;
        self.starts += 1;
        Some(next)
    }

    /// The first class with a refresh that lacks only a socket. Failing peers have to wait.
    pub fn short_of_sockets(&self) -> Option<Class> {
        [Class::Healthy, Class::Doubtful].into_iter().find(|&class| {
            !self.turns[class as usize].is_empty()
                && self.active.admits(class, MAX_ACTIVE)
                && !self.running.admits(class, self.max_running)
        })
    }

    pub fn park(&mut self, seat: &mut Seat) {
        if !std::mem::replace(&mut seat.parked, true) {
            self.active.0[seat.class as usize] -= 1;
        }
    }

    pub fn release(&mut self, mut seat: Seat) {
        self.park(&mut seat);
        self.running.0[seat.class as usize] -= 1;
        let Some(lane) = self.lanes.get_mut(&seat.origin) else { return };
        lane.running.0[seat.class as usize] -= 1;
        for class in CLASSES.map(|class| class as usize) {
            if !lane.waiting[class].is_empty()
                && !std::mem::replace(&mut lane.has_turn[class], true)
            {
                self.turns[class].push_back(seat.origin.clone());
            }
        }
        if lane.running.0 == [0; 3] && lane.has_turn == [false; 3] {
            self.lanes.remove(&seat.origin);
        }
    }

    fn next_of(&mut self, class: Class) -> Option<(T, Seat)> {
        if !self.running.admits(class, self.max_running) || !self.active.admits(class, MAX_ACTIVE) {
            return None;
        }
        let index = class as usize;
        loop {
            let origin = self.turns[index].pop_front()?;
            let lane = self.lanes.get_mut(&origin)?;
            // A full origin gets its turn back when one of its refreshes ends.
            lane.has_turn[index] = false;
            if !lane.running.admits(class, self.max_per_origin) {
                continue;
            }
            let item = lane.waiting[index].pop_front()?;
            if !lane.waiting[index].is_empty() {
                lane.has_turn[index] = true;
                self.turns[index].push_back(origin.clone());
            }
            for load in [&mut lane.running, &mut self.running, &mut self.active] {
                load.0[index] += 1;
            }
            return Some((item, Seat { origin, class, parked: false }));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn start_all<T>(queue: &mut Queue<T>) -> Vec<(T, Seat)> {
        std::iter::from_fn(|| queue.next()).collect()
    }

    #[test]
    fn failing_peers_leave_slots_at_their_origin_for_new_and_healthy_ones() {
        let mut queue = Queue::new(100, 8);
        let started = [Class::Failing, Class::Doubtful, Class::Healthy].map(|class| {
            (0..20).for_each(|item| queue.push("a", class, item, false));
            start_all(&mut queue).len()
        });
        assert_eq!(started, [4, 2, 2]);
    }

    #[test]
    fn hanging_peers_make_room_once_parked_but_stay_within_their_share_of_sockets() {
        let mut queue = Queue::new(200, 8);
        (0..1_000).for_each(|item| queue.push(&item.to_string(), Class::Doubtful, item, false));
        let mut first = start_all(&mut queue);
        first.iter_mut().for_each(|(_, seat)| queue.park(seat));
        assert_eq!((first.len(), start_all(&mut queue).len()), (96, 54));
        queue.push("healthy", Class::Healthy, -1, false);
        assert_eq!(queue.next().unwrap().0, -1);
    }

    #[test]
    fn healthy_peers_that_keep_an_origin_busy_leave_turns_for_the_others() {
        let mut queue = Queue::new(100, 1);
        for class in CLASSES {
            (0..100).for_each(|_| queue.push("a", class, class, false));
        }
        let mut starts = [0; 3];
        for _ in 0..80 {
            let (class, seat) = queue.next().unwrap();
            starts[class as usize] += 1;
            queue.release(seat);
        }
        assert_eq!(starts, [60, 10, 10]);
    }

    #[test]
    fn everything_runs_once_and_nothing_is_left_behind() {
        let mut queue = Queue::new(10, 2);
        (0..300).for_each(|item| {
            queue.push(&(item % 7).to_string(), CLASSES[item % 3], item, item % 5 == 0)
        });
        let mut done = Vec::new();
        while done.len() < 300 {
            let started = start_all(&mut queue);
            assert!(!started.is_empty());
            for (item, seat) in started {
                done.push(item);
                queue.release(seat);
            }
        }
        done.sort_unstable();
        assert_eq!(done, (0..300).collect::<Vec<_>>());
        assert_eq!((queue.lanes.len(), queue.running.0, queue.active.0), (0, [0; 3], [0; 3]));
    }
}
