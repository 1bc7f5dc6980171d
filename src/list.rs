//! A short list that is kept in place, and goes on in the heap once it outgrows its room.
//!
//! It has no length, so making one and filling it compile to a few plain stores. With a `SmallVec`,
//! the copies of a request and a grant took a fifth of a check's time.

#[derive(Clone, Debug)]
// With `rest` last, the compiler copies a request as it is built, and the copy stalls.
#[repr(C)]
pub(crate) struct List<T, const N: usize> {
    #[expect(clippy::box_collection, reason = "it is nearly always absent, and one word")]
    rest: Option<Box<Vec<T>>>,
    first: [T; N],
}

impl<T: Copy + Default, const N: usize> Default for List<T, N> {
    #[inline]
    fn default() -> Self {
        Self { first: [T::default(); N], rest: None }
    }
}

impl<T: Copy + Default, const N: usize> List<T, N> {
    /// `None` may stand for the default.
    #[inline]
    pub(crate) fn get(&self, index: usize) -> Option<&T> {
        self.first.get(index).or_else(|| self.rest.as_ref()?.get(index - N))
    }

    #[inline]
    pub(crate) fn get_mut(&mut self, index: usize) -> Option<&mut T> {
        self.first.get_mut(index).or_else(|| self.rest.as_mut()?.get_mut(index - N))
    }

    /// The list grows to have it.
    #[inline]
    pub(crate) fn slot(&mut self, index: usize) -> &mut T {
        if index < N { &mut self.first[index] } else { self.slot_in_heap(index - N) }
    }

    #[cold]
    fn slot_in_heap(&mut self, index: usize) -> &mut T {
        let rest = self.rest.get_or_insert_default();
        rest.resize(rest.len().max(index + 1), T::default());
        &mut rest[index]
    }

    #[inline]
    pub(crate) fn has_allocated(&self) -> bool {
        self.rest.is_some()
    }

    /// Takes what it has allocated, as an empty list.
    pub(crate) fn take_room(&mut self) -> Self {
        self.rest.iter_mut().for_each(|rest| rest.clear());
        Self { rest: self.rest.take(), ..Self::default() }
    }
}

/// The items end at the first `None`.
impl<T: Copy> List<Option<T>, 4> {
    #[inline]
    pub(crate) fn push(&mut self, item: T) {
        #[cold]
        #[expect(clippy::box_collection)]
        fn pushed<T>(rest: Option<Box<Vec<T>>>, item: T) -> Box<Vec<T>> {
            let mut rest = rest.unwrap_or_default();
            rest.push(item);
            rest
        }
        // By pattern and by value, so that a request that is being built stays in registers.
        match &mut self.first {
            [free @ None, ..]
            | [_, free @ None, ..]
            | [_, _, free @ None, _]
            | [.., free @ None] => *free = Some(item),
            _ => self.rest = Some(pushed(self.rest.take(), Some(item))),
        }
    }

    #[inline]
    pub(crate) fn item(&self, index: usize) -> Option<&T> {
        self.get(index)?.as_ref()
    }

    #[inline]
    pub(crate) fn find_map<'s, U>(&'s self, mut pick: impl FnMut(&'s T) -> Option<U>) -> Option<U> {
        for item in &self.first {
            if let picked @ Some(_) = pick(item.as_ref()?) {
                return picked;
            }
        }
        for item in self.rest.as_deref()? {
            if let picked @ Some(_) = pick(item.as_ref()?) {
                return picked;
            }
        }
        None
    }

    #[inline]
    pub(crate) fn for_each<'s>(&'s self, mut visit: impl FnMut(&'s T)) {
        self.find_map(|item| {
            visit(item);
            None::<()>
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_holds_what_a_vec_would_across_its_edge_and_in_room_that_it_had_before() {
        let mut list = List::<Option<usize>, 4>::default();
        for len in [2, 7, 4, 5, 0] {
            list = list.take_room();
            (0..len).for_each(|item| list.push(item));
            (0..len).for_each(|index| *list.slot(index) = list.item(index).map(|item| item + len));
            let mut items = Vec::new();
            list.for_each(|&item| items.push(item));
            assert_eq!((items, list.item(len)), (Vec::from_iter(len..2 * len), None));
        }
        assert!(list.has_allocated());
    }
}
