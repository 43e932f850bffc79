//! A bounded cache that threads share.

use std::hash::Hash;
use std::sync::{Mutex, PoisonError};

use foldhash::HashMap;

/// Keeps what was used lately, in two generations: when the young one is full, the old one is
/// dropped. That is close to least-recently-used and needs no list.
pub(super) struct Cache<K, V> {
    generation_weight: usize,
    generations: Mutex<Generations<K, V>>,
}

struct Generations<K, V> {
    young: HashMap<K, V>,
    old: HashMap<K, V>,
    young_weight: usize,
}

impl<K: Hash + Eq, V: Clone> Cache<K, V> {
    /// The weights of the values add up to at most `budget`, if none is above half of it.
    pub fn new(budget: usize) -> Self {
        let generations = Generations { young: HashMap::default(), old: HashMap::default(), young_weight: 0 };
        Self { generation_weight: budget / 2, generations: Mutex::new(generations) }
    }

    /// `load` runs outside the lock, so two threads may both load one value.
    pub fn get_or_load<E>(&self, key: K, weight: usize, load: impl FnOnce() -> Result<V, E>) -> Result<V, E> {
        let lock = || self.generations.lock().unwrap_or_else(PoisonError::into_inner);
        let mut generations = lock();
        if let Some(value) = generations.young.get(&key) {
            return Ok(value.clone());
        }
        let value = match generations.old.remove(&key) {
            Some(value) => value,
            None => {
                drop(generations);
                let value = load()?;
                generations = lock();
                value
            }
        };
        if generations.young_weight + weight > self.generation_weight {
            generations.old = std::mem::take(&mut generations.young);
            generations.young_weight = 0;
        }
        generations.young_weight += weight;
        generations.young.insert(key, value.clone());
        Ok(value)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    #[test]
    fn keeps_what_is_in_use_and_stays_in_budget() {
        let cache = Cache::new(10);
        let value = Arc::new(());
        let mut hot_loads = 0;
        for cold in 1..100 {
            let load_hot = || {
                hot_loads += 1;
                Ok::<_, ()>(value.clone())
            };
            cache.get_or_load(0, 1, load_hot).unwrap();
            cache.get_or_load(cold, 1, || Ok::<_, ()>(value.clone())).unwrap();
            assert!(Arc::strong_count(&value) - 1 <= 10);
        }
        assert_eq!(hot_loads, 1);
    }
}
