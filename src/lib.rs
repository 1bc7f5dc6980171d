//! Rate limits, quotas, permits and stock.

mod bounds;
mod denied;
mod error;
mod limit;
mod name;
mod status;
mod zone;

pub mod policy;

pub use denied::{Denied, Reason};
pub use error::{Error, ErrorKind};
pub use limit::{Kind, Limit};
pub use policy::Policy;
pub use status::Status;

#[cfg(doctest)]
mod manual {
    #[doc = include_str!("../docs/choosing.md")]
    struct Choosing;
    #[doc = include_str!("../docs/policy.md")]
    struct PolicyFile;
}
