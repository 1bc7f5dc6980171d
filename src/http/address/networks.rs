//! Lists of IP networks.

use crate::error::Error;
use crate::name::excerpt;
use ipnet::{IpNet, Ipv4Net};
use std::net::IpAddr;

#[derive(Clone, Debug, Default)]
pub(in crate::http) struct Networks(Vec<IpNet>);

impl Networks {
    /// `what` says what each one stands for, in an error.
    pub(in crate::http) fn add(
        &mut self,
        what: &str,
        texts: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<(), Error> {
        for text in texts {
            self.0.push(network(what, text.as_ref().trim())?);
        }
        Ok(())
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// `address` must not be IPv4-mapped.
    #[inline]
    pub(in crate::http) fn contains(&self, address: IpAddr) -> bool {
        self.0.iter().any(|network| network.contains(&address))
    }
}

fn network(what: &str, text: &str) -> Result<IpNet, Error> {
    let (address, prefix) = text.split_once('/').map_or((text, None), |(a, p)| (a, Some(p)));
    // The standard parser, unlike ipnet's, refuses octets with a leading zero, which may mean octal.
    let network = address.parse::<IpAddr>().ok().and_then(|address| match prefix {
        Some(prefix) => IpNet::new(address, prefix.parse().ok()?).ok(),
        None => Some(address.into()),
    });
    let network = network.ok_or_else(|| {
        Error::setting(format!(
            "the {what} {:?} must be an address, or a network such as `10.0.0.0/8`",
            excerpt(text)
        ))
    })?;
    Ok(unmapped(network).map_or(network, IpNet::V4))
}

/// Addresses are unmapped before they are compared, so networks must be too.
fn unmapped(network: IpNet) -> Option<Ipv4Net> {
    let IpNet::V6(network) = network else { return None };
    Ipv4Net::new(network.addr().to_ipv4_mapped()?, network.prefix_len().checked_sub(96)?).ok()
}
