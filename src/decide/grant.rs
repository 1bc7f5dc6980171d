//! An admitted request.

use super::charge::{Charge, ShortCharge};
use super::check::Mode;
use super::compiled::CompiledPolicy;
use super::refund::Settlement;
use super::request::Unit;
use crate::denied::Denied;
use crate::error::Error;
use crate::name::NameId;
use crate::policy::{Ending, Spec};
use arc_swap::Guard;
use smallvec::SmallVec;
use std::fmt;
use std::mem::{ManuallyDrop, MaybeUninit, replace, take};
use std::sync::Arc;
use std::time::Duration;

/// Keeps a compiled policy alive without a reference count, where it can.
pub(crate) enum PolicyRef<'a> {
    Borrowed(&'a Arc<CompiledPolicy>),
    Guard(Guard<Arc<CompiledPolicy>>),
    /// Only once a grant has no charges.
    Released,
}

impl PolicyRef<'_> {
    #[inline]
    pub(crate) fn get(&self) -> &Arc<CompiledPolicy> {
        match self {
            Self::Borrowed(compiled) => compiled,
            Self::Guard(compiled) => compiled,
            Self::Released => unreachable!("nothing reads a grant that is dropped"),
        }
    }
}

/// An admitted request. Hold it while the work runs: its permits return when it ends.
///
/// If it is dropped, the charges stay. The other endings give some or all of them back.
/// A refund goes to the window or entry that was charged, and is lost once that has expired or the
/// key was reset. A grant keeps to the policy and the plan that admitted it.
///
/// ```
/// use ratewell::{Limit, Limiter};
///
/// let tokens = Limiter::new([Limit::daily(10_000)])?;
/// let grant = tokens.check_n("alice", 4_000)?; // the most that the call can use
/// grant.settle(1_250)?; // what it did use
/// assert_eq!(tokens.usage("alice")[0].remaining(), Some(8_750));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use = "its permits return as soon as it is dropped"]
pub struct Grant<'a>(Form<'a>);

#[expect(clippy::large_enum_variant, reason = "a box would allocate")]
enum Form<'a> {
    /// From the short cut, where the stores that fill a whole charge take a fifth of the time.
    Short(ShortCharge<'a>),
    /// `clean_up` drops it. The compiler's own code for that is too long to inline, and would cost
    /// every check a call.
    Full(ManuallyDrop<(PolicyRef<'a>, Charge)>),
}

/// A grant that borrows nothing, to move into a task or a response body. See
/// [`Grant::into_owned`].
pub type OwnedGrant = Grant<'static>;

impl<'a> Grant<'a> {
    #[inline]
    fn new(policy: PolicyRef<'a>, charge: Charge) -> Self {
        Self(Form::Full(ManuallyDrop::new((policy, charge))))
    }

    #[inline]
    pub(crate) fn short(charge: ShortCharge<'a>) -> Self {
        Self(Form::Short(charge))
    }

    /// Decides the request that `open` puts in an empty charge, and counts the decision.
    #[inline]
    pub(crate) fn check(
        policy: impl FnOnce() -> PolicyRef<'a>,
        open: impl FnOnce(&CompiledPolicy, &mut Charge),
    ) -> Result<Self, Denied> {
        in_place(move |slot| {
            let answer = slot.write(Ok(Self::new(policy(), Charge::default())));
            let Ok(Self(Form::Full(full))) = answer else { unreachable!("it was just written") };
            let (policy, charge) = &mut **full;
            let compiled = &**policy.get();
            open(compiled, charge);
            match compiled.check(charge, Mode::default()) {
                Ok(()) if charge.alerting == 0 || compiled.shared.options.alerts.is_none() => {}
                // Nothing would drop the slot if an alert panicked.
                Ok(()) => {
                    *answer = Ok(Self::admitted(replace(policy, PolicyRef::Released), take(charge)))
                }
                Err(denied) => {
                    compiled.count_denied(charge, denied);
                    *answer = Err(denied);
                }
            }
            answer
        })
    }

    /// With `decide`, the same as `check`, for a grant that is put on the heap first.
    #[cfg(any(feature = "tower", feature = "actix"))]
    #[inline]
    pub(crate) fn empty(policy: PolicyRef<'a>) -> Self {
        Self::new(policy, Charge::default())
    }

    #[cfg(any(feature = "tower", feature = "actix"))]
    #[inline]
    pub(crate) fn decide(&mut self, request: &super::request::Request<'_>) -> Result<(), Denied> {
        let (compiled, charge) = self.parts();
        compiled.open(request, charge);
        let checked = compiled.check(charge, Mode::default());
        compiled.conclude(charge, checked)
    }

    /// The grant for a charge that `CompiledPolicy::check` has admitted.
    pub(crate) fn admitted(policy: PolicyRef<'a>, charge: Charge) -> Self {
        let grant = Self::new(policy, charge);
        grant.read(|compiled, charge| compiled.send_alerts(charge, charge.alerting));
        grant
    }

    /// Lends its policy and its charge.
    #[inline]
    pub(crate) fn read<'s, T>(&'s self, read: impl FnOnce(&'s CompiledPolicy, &Charge) -> T) -> T {
        match &self.0 {
            Form::Short(short) => read(short.compiled, &short.expanded()),
            Form::Full(full) => read(full.0.get(), &full.1),
        }
    }

    fn parts(&mut self) -> (&Arc<CompiledPolicy>, &mut Charge) {
        if let Form::Short(short) = &self.0 {
            *self = Self::new(PolicyRef::Borrowed(short.compiled), short.expanded());
        }
        let Form::Full(full) = &mut self.0 else { unreachable!("it was just expanded") };
        let (policy, charge) = &mut **full;
        (policy.get(), charge)
    }

    /// Refunds what `ending` does while the grant goes on, and keeps its permits.
    pub(crate) fn give_back(&mut self, ending: Ending) {
        self.give_back_where(|spec| spec.is_refunded_on(ending));
    }

    /// Refunds the limits that `is_refunded` picks while the grant goes on, and keeps its permits.
    pub(crate) fn give_back_where(&mut self, is_refunded: impl Fn(&Spec) -> bool) {
        let (compiled, charge) = self.parts();
        compiled.refund(charge, is_refunded);
    }

    /// Settles units for good while the grant goes on.
    pub(crate) fn adjust(&mut self, settlement: &Settlement) -> Result<(), Error> {
        let (compiled, charge) = self.parts();
        compiled.settle(charge, settlement)
    }

    /// Charges `cost` more, if every limit admits it: in the unit of
    /// [`Limiter::check_n`](crate::Limiter::check_n), or an engine's `requests`.
    ///
    /// It is for work whose size shows as it goes on, such as an upload or a stream of tokens. A
    /// size limit sees the running total, and no second permit or interval is taken. The endings
    /// then apply to all that was charged. The first call allocates.
    ///
    /// ```
    /// use ratewell::{Limit, Limiter};
    ///
    /// let bytes = Limiter::new([Limit::size(1_000), Limit::daily(5_000)])?;
    /// let mut upload = bytes.check_n("alice", 600)?;
    /// assert!(upload.charge(300).is_ok());
    /// assert_eq!(upload.charge(300).unwrap_err().limit(), Some("size"));
    /// assert_eq!(bytes.usage("alice")[0].used(), 900);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As for a check. Nothing more is charged then, and the grant goes on as it was.
    pub fn charge(&mut self, cost: u64) -> Result<(), Denied> {
        self.charge_units([(Unit(NameId::REQUESTS), cost)])
    }

    /// Like [`charge`](Self::charge), in any of an engine's units, all or nothing. The request need
    /// not have had a cost in them.
    ///
    /// # Errors
    ///
    /// As for [`charge`](Self::charge).
    pub fn charge_units(
        &mut self,
        costs: impl IntoIterator<Item = (Unit, u64)>,
    ) -> Result<(), Denied> {
        let (compiled, charge) = self.parts();
        let topped_up = compiled.top_up(charge, &SmallVec::<[_; 4]>::from_iter(costs));
        compiled.conclude(charge, topped_up)
    }

    /// Ends the grant as a success: refunds the limits that
    /// [count failures](crate::Limit::count_failure).
    pub fn succeed(mut self) {
        self.give_back(Ending::Success);
    }

    /// Ends the grant as a failure: refunds the limits that
    /// [count successes](crate::Limit::count_success), as stock does by default.
    pub fn fail(mut self) {
        self.give_back(Ending::Failure);
    }

    /// Ends the grant and refunds every limit.
    pub fn refund(mut self) {
        self.give_back(Ending::Refund);
    }

    /// Ends the grant at its real cost: that of [`Limiter::check_n`](crate::Limiter::check_n), or
    /// an engine's in `requests`. If it is less, the difference is refunded. If it is more, the
    /// difference is charged now, even past the max.
    ///
    /// # Errors
    ///
    /// If the request had no cost, or had one in another unit: that takes
    /// [`settle_units`](Self::settle_units). The charges then stay as they are.
    pub fn settle(mut self, cost: u64) -> Result<(), Error> {
        self.adjust(&Settlement::plain(cost))
    }

    /// Like [`settle`](Self::settle), in any of an engine's units. Other units stay as charged.
    ///
    /// # Errors
    ///
    /// If the request had no cost in one of the units. Then none is settled, and the charges stay
    /// as they are.
    pub fn settle_units(
        mut self,
        costs: impl IntoIterator<Item = (Unit, u64)>,
    ) -> Result<(), Error> {
        self.adjust(&Settlement::of(costs))
    }

    /// The [shadow](crate::Limit::shadow) limits that would have denied the request.
    pub fn shadow_denials(&self) -> impl Iterator<Item = &'static str> {
        self.read(|compiled, charge| {
            compiled.buckets[charge.bucket].steps_in(charge.shadowed).map(|step| step.name.text())
        })
    }

    /// The time until the earliest [`max_hold`](crate::Limit::max_hold) of its permits, if any has
    /// one. The holder enforces it: the permit returns only when the grant ends.
    pub fn time_left(&self) -> Option<Duration> {
        self.read(CompiledPolicy::time_left)
    }

    /// The same grant, free of the borrow. It costs a reference count.
    ///
    /// Prefer it for an engine's grant that is held across an `.await`: a thread that holds more
    /// than eight borrowed ones makes its further checks a little slower.
    #[inline]
    pub fn into_owned(mut self) -> OwnedGrant {
        let owned = |compiled| PolicyRef::Guard(Guard::from_inner(Arc::clone(compiled)));
        match &mut self.0 {
            Form::Short(short) => Grant::new(owned(short.compiled), short.expanded()),
            Form::Full(full) => {
                let (policy, charge) = &mut **full;
                Grant::new(owned(policy.get()), take(charge))
            }
        }
    }
}

impl Drop for Grant<'_> {
    #[inline]
    fn drop(&mut self) {
        if let Form::Full(full) = &mut self.0 {
            clean_up(full);
        }
    }
}

/// Returns what `make` puts in the slot. The compiler has it work in the caller's own place for the
/// result, where a value that `make` returned after changing it would be copied.
#[inline]
#[allow(unsafe_code)]
fn in_place<T>(make: impl FnOnce(&mut MaybeUninit<T>) -> &mut T) -> T {
    #[inline(never)]
    fn fill<T>(slot: &mut MaybeUninit<T>, make: impl FnOnce(&mut MaybeUninit<T>) -> &mut T) {
        assert!(std::ptr::from_mut(make(slot)) == slot.as_mut_ptr());
    }
    let mut slot = MaybeUninit::uninit();
    fill(&mut slot, make);
    // SAFETY: there was a `&mut T` to the slot, so it is initialized.
    unsafe { slot.assume_init() }
}

fn clean_up((policy, charge): &mut (PolicyRef<'_>, Charge)) {
    if charge.charged & charge.permits != 0 {
        policy.get().return_permits(charge);
    }
    charge.release();
    *policy = PolicyRef::Released;
}

// It leaves the keys out, which may be secret.
impl fmt::Debug for Grant<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (terms, bucket, plan) =
            self.read(|compiled, charge| (compiled.terms(), charge.bucket, charge.plan));
        f.debug_struct("Grant")
            .field("bucket", &terms.buckets[bucket].name)
            .field("plan", &terms.plans[plan])
            .finish_non_exhaustive()
    }
}
