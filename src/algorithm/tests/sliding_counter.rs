use super::*;
use crate::algorithm::Refusal;
use crate::algorithm::sliding_counter::{View, side};
use crate::algorithm::window::Tally;
use crate::bounds::UNLIMITED;

type Words = [u128; 2];

/// Charges as the store does, in windows of 100 and whatever the max.
fn charged_in(eras: &StepsBack, mut words: Words, now: Now, cost: u64) -> Words {
    let view = View::new(words, 100, now, eras);
    words[side(view.current.end)] = view.charge(UNLIMITED, cost).unwrap().0;
    words[1 - side(view.current.end)] = view.previous.word();
    words
}

fn charged(words: Words, wall: u64, cost: u64) -> Words {
    charged_in(STEADY, words, at(wall), cost)
}

fn view(words: Words, wall: u64) -> View {
    View::new(words, 100, at(wall), STEADY)
}

/// 7 in the window that ends at 1,000, and 3 in the one that ends at 1,100.
fn used() -> Words {
    charged(charged([0; 2], 950, 7), 1_000, 3)
}

#[test]
fn the_previous_window_weighs_by_the_share_still_to_run() {
    let gauges =
        [1_000, 1_001, 1_050, 1_100, 1_150, 1_200].map(|wall| view(used(), wall).gauge(10));
    let expected = [(10, 100), (9, 99), (6, 50), (3, 100), (1, 50), (0, 100)];
    assert_eq!(gauges, expected.map(|(used, reset)| gauge(10, used, reset)));
    assert_eq!(view(charged([0; 2], 0, 4), 99).gauge(10), gauge(10, 4, 1));
}

#[test]
fn it_waits_for_the_first_instant_with_room() {
    for words in [used(), charged(charged([0; 2], 950, 4), 1_000, 5)] {
        for (wall, cost) in [900, 1_000, 1_030, 1_099]
            .into_iter()
            .flat_map(|wall| (1..=10).map(move |cost| (wall, cost)))
        {
            let fits = |wait: &u64| view(words, wall + wait).gauge(10).used + cost <= 10;
            let wait = (0..).find(fits).filter(|&wait| wait > 0);
            assert_eq!(view(words, wall).charge(10, cost).err(), wait.map(Refusal::After));
        }
    }
    assert_eq!(view(used(), 1_000).charge(10, 11), Err(Refusal::Never));
}

#[test]
fn a_stale_reading_counts_at_the_start_of_the_latest_window() {
    assert_eq!(view(used(), 930).gauge(10), gauge(10, 10, 170));
    assert_eq!(view(charged(used(), 930, 2), 1_050).gauge(10), gauge(10, 8, 50));

    // The seal alone shows that the next window has begun.
    let mut sealed = charged([0; 2], 950, 7);
    sealed[side(10)] = view(sealed, 1_000).previous.word();
    assert_eq!((view(sealed, 960).current.end, view(sealed, 960).previous.count), (11, 7));
}

#[test]
fn a_reading_from_before_a_step_back_counts_in_the_window_written_after_it() {
    let eras = &StepsBack(&[7]);
    let words = charged_in(eras, [0; 2], stepped(7, 1_050), 3);
    let words = charged_in(eras, words, at(9_000), 2);
    assert_eq!(View::new(words, 100, stepped(7, 1_050), eras).gauge(10), gauge(10, 5, 50));
    assert_eq!(View::new(words, 100, at(9_000), eras).gauge(10), gauge(10, 5, 100));
}

#[test]
fn after_a_step_back_the_counts_are_held_for_one_window() {
    let view = |elapsed, wall| View::new(used(), 100, stepped(elapsed, wall), &StepsBack(&[5_000]));
    assert_eq!(view(5_030, 530).gauge(10), gauge(10, 10, 70));
    assert_eq!(view(5_030, 530).charge(10, 1), Err(Refusal::After(70)));
    assert_eq!(view(5_100, 610).gauge(10), gauge(10, 0, 90));
    assert_eq!(view(5_030, 530).current.era, 0);

    // A window that ends sooner than that runs its course, and then weighs as the previous one.
    assert_eq!(view(5_000, 1_020).gauge(10), gauge(10, 8, 80));
    assert_eq!(view(5_000, 1_000).charge(10, 10), Err(Refusal::After(167)));
    assert_eq!(view(5_100, 1_120).gauge(10), gauge(10, 2, 80));
    assert_eq!(view(5_000, 1_020).current.era, 1);
}

#[test]
fn it_is_idle_with_no_count_and_no_mark() {
    let mut marked = [0; 2];
    marked[side(11)] = Tally { mark: 1, end: 11, ..Tally::default() }.word();
    assert!(!view(marked, 1_050).is_idle() && view(marked, 1_100).is_idle());
    let words = charged([0; 2], 1_050, 1);
    assert_eq!([1_099, 1_199, 1_200].map(|wall| view(words, wall).is_idle()), [false, false, true]);
}
