//! A tracker that replays a GPX track to a server's device socket, over TLS and with an object token.
//!
//! ```sh
//! rangewatch serve --pipeline spqi --clock event --queries zones.geojson \
//!     --tls-cert cert.pem --tls-key key.pem --token-file token --object-secret-file secret
//! rangewatch token van-7 --object-secret-file secret > van-7.token
//! cargo run --no-default-features --example gpx_device -- localhost:7452 cert.pem van-7 van-7.token track.gpx van-7.store
//! ```
//!
//! A real tracker would also read the socket between its fixes, since the server speaks when a fence changes.

use quick_xml::events::Event;
use rangewatch::{ClientFrame, Device, ServerFrame, Time};
use rustls::pki_types::{CertificateDer, pem::PemObject};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use std::{error::Error, fs, net::TcpStream, sync::Arc, time::Duration};

type Fallible<T> = Result<T, Box<dyn Error>>;
type Socket = StreamOwned<ClientConnection, TcpStream>;

fn main() -> Fallible<()> {
    let (fixes, sent) = report(&Vec::from_iter(std::env::args().skip(1)))?;
    println!("{fixes} fixes took {sent} reports");
    Ok(())
}

/// Gives the number of fixes, and of the reports that they took.
pub fn report(arguments: &[String]) -> Fallible<(usize, usize)> {
    let [address, certificate, id, token, track, store] = arguments else {
        return Err("expected HOST:PORT CERTIFICATE ID TOKEN-FILE TRACK STORE".into());
    };
    let fixes = read_track(&fs::read_to_string(track)?)?;
    let mut socket = connect(address, certificate)?;
    ClientFrame::Open(Some(fs::read_to_string(token)?.trim().into())).write_to(&mut socket)?;
    let space = match ServerFrame::read_from(&mut socket)? {
        ServerFrame::Opened(space, _) => space,
        other => return Err(format!("the server says {other:?}").into()),
    };

    let mut device = Device::new(id.as_str(), space).with_room(64 << 10);
    if let Ok(saved) = fs::read(store) {
        device.restore(&saved);
    }
    let mut sent = 0;
    for &(t, at) in &fixes {
        let mut uplinks = Vec::from_iter(device.fix(t, at));
        // What the server answers may call for another report.
        while !uplinks.is_empty() {
            sent += uplinks.len();
            ClientFrame::Batch(Some(t.micros()), Vec::new(), std::mem::take(&mut uplinks)).write_to(&mut socket)?;
            ClientFrame::Sync.write_to(&mut socket)?;
            loop {
                match ServerFrame::read_from(&mut socket)? {
                    ServerFrame::Downlinks(downlinks) => {
                        uplinks.extend(downlinks.into_iter().filter_map(|downlink| device.receive(downlink)));
                    }
                    ServerFrame::Synced(_) => break,
                    other => return Err(format!("the server says {other:?}").into()),
                }
            }
        }
    }
    fs::write(store, device.save())?;
    Ok((fixes.len(), sent))
}

/// It trusts only the certificates in one PEM file.
#[allow(deprecated, reason = "ring has no post-quantum key exchange, but it is what the server uses")]
fn connect(address: &str, certificates: &str) -> Fallible<Socket> {
    let mut roots = RootCertStore::empty();
    for certificate in CertificateDer::pem_file_iter(certificates)? {
        roots.add(certificate?)?;
    }
    let builder = ClientConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()));
    let config = builder.with_safe_default_protocol_versions()?.with_root_certificates(roots).with_no_client_auth();
    let (host, _) = address.rsplit_once(':').ok_or("the address has no port")?;
    let stream = TcpStream::connect(address)?;
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(Duration::from_secs(60)))?;
    Ok(StreamOwned::new(ClientConnection::new(Arc::new(config), host.to_owned().try_into()?)?, stream))
}

fn read_track(gpx: &str) -> Fallible<Vec<(Time, [f64; 2])>> {
    let mut reader = quick_xml::Reader::from_str(gpx);
    let (mut fixes, mut place) = (Vec::new(), None);
    loop {
        match reader.read_event()? {
            Event::Start(tag) if tag.local_name().as_ref() == "trkpt" => {
                let degrees = |name| -> Fallible<f64> {
                    Ok(tag.try_get_attribute(name)?.ok_or("a point has no position")?.value.parse()?)
                };
                place = Some([degrees("lon")?, degrees("lat")?]);
            }
            Event::Start(tag) if tag.local_name().as_ref() == "time" => {
                if let Some(at) = place.take() {
                    let t: jiff::Timestamp = reader.read_text(tag.name())?.trim().parse()?;
                    fixes.push((Time::from_micros(t.as_microsecond()), at));
                }
            }
            Event::Eof => return Ok(fixes),
            _ => {}
        }
    }
}
