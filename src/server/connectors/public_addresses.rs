//! Keeps a tenant's webhook out of the server's own network.

use reqwest::Url;
use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket};
use tokio::sync::Semaphore;

/// The blocks of IANA's registries of special-purpose addresses that lead to no public host, each with the length of
/// its prefix. The last is Azure's address for its own services.
const SPECIAL_V4: [([u8; 4], u32); 15] = [
    ([0, 0, 0, 0], 8),
    ([10, 0, 0, 0], 8),
    ([100, 64, 0, 0], 10),
    ([127, 0, 0, 0], 8),
    ([169, 254, 0, 0], 16),
    ([172, 16, 0, 0], 12),
    ([192, 0, 0, 0], 24),
    ([192, 0, 2, 0], 24),
    ([192, 88, 99, 0], 24),
    ([192, 168, 0, 0], 16),
    ([198, 18, 0, 0], 15),
    ([198, 51, 100, 0], 24),
    ([203, 0, 113, 0], 24),
    ([224, 0, 0, 0], 3),
    ([168, 63, 129, 16], 32),
];
/// All public IPv6 addresses lie in the first block. The others lie within it, and some tunnel to any IPv4 address.
const GLOBAL_V6: (u32, u32) = (0x2000_0000, 3);
const SPECIAL_V6: [(u32, u32); 4] = [(0x2001_0000, 23), (0x2001_0db8, 32), (0x2002_0000, 16), (0x3fff_0000, 20)];
/// In a network with only IPv6, a gateway takes these addresses to the IPv4 address in their last 32 bits.
const NAT64: Ipv6Addr = Ipv6Addr::new(0x64, 0xff9b, 0, 0, 0, 0, 0, 0);

/// Each takes a thread, and a tenant may choose a name whose server never answers.
static LOOKUPS: Semaphore = Semaphore::const_new(64);

fn is_within(bits: u32, (block, length): (u32, u32)) -> bool {
    (bits ^ block) >> (32 - length) == 0
}

fn is_global(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(v4) => {
            !SPECIAL_V4.iter().any(|&(block, length)| is_within(v4.to_bits(), (u32::from_be_bytes(block), length)))
        }
        IpAddr::V6(v6) if v6.to_bits() >> 32 == NAT64.to_bits() >> 32 => {
            is_global(Ipv4Addr::from_bits(v6.to_bits() as u32).into())
        }
        IpAddr::V6(v6) => {
            let top = (v6.to_bits() >> 96) as u32;
            is_within(top, GLOBAL_V6) && !SPECIAL_V6.iter().any(|&block| is_within(top, block))
        }
    }
}

/// A call to one of the machine's own public addresses would not pass its firewall. Connecting a UDP socket sends
/// nothing, and shows from which address the machine would call.
fn is_own(address: IpAddr) -> bool {
    let any = if address.is_ipv4() { IpAddr::from(Ipv4Addr::UNSPECIFIED) } else { Ipv6Addr::UNSPECIFIED.into() };
    let source =
        UdpSocket::bind((any, 0)).and_then(|socket| socket.connect((address, 9)).and_then(|()| socket.local_addr()));
    source.is_ok_and(|source| source.ip() == address)
}

fn is_public(address: IpAddr) -> bool {
    is_global(address) && !is_own(address)
}

/// Refuses what can be told from the URL alone. The client does not look up a host that is an address.
pub(super) fn check_host(url: &Url) -> anyhow::Result<()> {
    let host = url.host_str().unwrap_or_default();
    let is_allowed = match host.trim_matches(['[', ']']).parse() {
        Ok(address) => is_public(address),
        Err(_) => host.trim_end_matches('.').rsplit('.').next() != Some("localhost"),
    };
    anyhow::ensure!(is_allowed, "{host} is not a public address, and --allow-webhook does not name it");
    Ok(())
}

/// Gives only the public addresses of a name. The client connects to just these, so the name cannot change meanwhile.
pub(super) struct PublicResolver;

impl Resolve for PublicResolver {
    fn resolve(&self, name: Name) -> Resolving {
        Box::pin(async move {
            let _turn = LOOKUPS.acquire().await;
            let found = tokio::net::lookup_host((name.as_str(), 0)).await.into_iter().flatten();
            let public: Vec<_> = found.filter(|address| is_public(address.ip())).collect();
            if public.is_empty() {
                // An unknown name gets the same words, so that a tenant cannot learn the names of the network.
                return Err(format!("{} has no public address", name.as_str()).into());
            }
            Ok(Box::new(public.into_iter()) as Addrs)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_addresses_of_public_hosts_are_global() {
        let public = "1.0.0.0 9.255.255.255 11.0.0.0 100.63.255.255 100.128.0.0 172.15.255.255 172.32.0.0 198.20.0.0 \
            223.255.255.255 2001:200:: 2600::1 64:ff9b::b00:1";
        let special = "0.0.0.0 10.255.255.255 100.64.0.0 100.127.255.255 127.9.9.9 169.254.0.1 172.16.0.0 172.31.255.255 \
            192.168.1.1 198.19.0.1 224.0.0.1 255.255.255.255 :: ::1 ::7f00:1 ::ffff:7f00:1 64:ff9b::a00:1 64:ff9b:1::1 \
            2001::1 2001:db8::1 2002:7f00:1:: fc00::1 fd00::1 fe80::1 ff02::1";
        for (addresses, expected) in [(public, true), (special, false)] {
            for address in addresses.split_whitespace() {
                assert_eq!(is_global(address.parse().unwrap()), expected, "{address}");
            }
        }
    }

    #[test]
    fn loopback_is_refused_however_it_is_spelt() {
        for host in [
            "127.1",
            "0x7f.1",
            "2130706433",
            "0177.0.0.1",
            "0",
            "[::1]",
            "[::ffff:127.0.0.1]",
            "LOCALHOST.",
            "a.localhost",
        ] {
            assert!(check_host(&Url::parse(&format!("http://user@{host}:1/")).unwrap()).is_err(), "{host}");
        }
        assert!(is_own(Ipv4Addr::LOCALHOST.into()));
    }

    #[tokio::test]
    async fn a_name_that_resolves_to_loopback_has_no_address() {
        let error = PublicResolver.resolve("localhost".parse().unwrap()).await.err().unwrap();
        assert_eq!(error.to_string(), "localhost has no public address");
    }
}
