//! How much a process has sent and received over each of its TCP connections. Only Linux tells this to an ordinary user.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// The running totals of one connection.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Traffic {
    /// The number of bytes received.
    pub received: u64,
    /// The number of packets in which they came.
    pub segments: u32,
    /// The number of bytes sent.
    pub sent: u64,
}

/// Returns the traffic so far of each established TCP connection of these processes, by the socket's inode. It
/// is empty if the system does not tell.
pub fn traffic(pids: impl IntoIterator<Item = i32>) -> BTreeMap<u32, Traffic> {
    system::traffic(pids)
}

#[cfg(not(target_os = "linux"))]
mod system {
    use super::*;

    pub fn traffic(_pids: impl IntoIterator<Item = i32>) -> BTreeMap<u32, Traffic> {
        BTreeMap::new()
    }
}

/// The kernel's socket diagnostics, as sock_diag(7) and `linux/inet_diag.h` describe them.
#[cfg(target_os = "linux")]
mod system {
    use std::collections::BTreeSet;
    use std::fs::{self, File};
    use std::io::{Read, Write};

    use nix::libc::{AF_INET, AF_INET6, IPPROTO_TCP, NLM_F_DUMP, NLM_F_REQUEST};
    use nix::sys::socket::{AddressFamily, SockFlag, SockProtocol, SockType, socket};

    use super::*;

    const SOCK_DIAG_BY_FAMILY: u16 = 20;
    /// The attribute that holds a `tcp_info`.
    const INET_DIAG_INFO: u16 = 2;
    const ESTABLISHED: u32 = 1 << 1;
    // The sizes and offsets below are in bytes.
    const HEADER_SIZE: usize = 16;
    const REQUEST_SIZE: usize = HEADER_SIZE + 56;
    /// The size of an `inet_diag_msg`, which its attributes follow.
    const SOCKET_SIZE: usize = 72;
    const INODE_OFFSET: usize = 68;
    const ATTRIBUTE_HEADER_SIZE: usize = 4;
    /// The offset of `tcpi_bytes_received` in a `tcp_info`.
    const RECEIVED_OFFSET: usize = 128;
    /// The offset of `tcpi_data_segs_in`.
    const SEGMENTS_OFFSET: usize = 152;
    /// The offset of `tcpi_bytes_acked`, which counts the opening of the connection as one byte.
    const SENT_OFFSET: usize = 120;

    pub fn traffic(pids: impl IntoIterator<Item = i32>) -> BTreeMap<u32, Traffic> {
        let inodes = BTreeSet::from_iter(pids.into_iter().flat_map(socket_inodes));
        if inodes.is_empty() {
            return BTreeMap::new();
        }
        let connections = [AF_INET, AF_INET6].into_iter().filter_map(connections).flatten();
        connections.filter(|(inode, _)| inodes.contains(inode)).collect()
    }

    fn socket_inodes(pid: i32) -> impl Iterator<Item = u32> {
        let files = fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten().flatten();
        files.filter_map(|file| {
            fs::read_link(file.path())
                .ok()?
                .to_str()?
                .strip_prefix("socket:[")?
                .strip_suffix(']')?
                .parse()
                .ok()
        })
    }

    /// Returns the inode and the traffic of every established connection in one address family.
    fn connections(family: i32) -> Option<Vec<(u32, Traffic)>> {
        // The kernel prepares each part of its answer during the call before, so no read has to wait.
        let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
        let link = socket(AddressFamily::Netlink, SockType::Datagram, flags, SockProtocol::NetlinkSockDiag);
        let mut link = File::from(link.ok()?);
        let mut request = [0; REQUEST_SIZE];
        request[..4].copy_from_slice(&(REQUEST_SIZE as u32).to_ne_bytes());
        request[4..6].copy_from_slice(&SOCK_DIAG_BY_FAMILY.to_ne_bytes());
        request[6..8].copy_from_slice(&((NLM_F_REQUEST | NLM_F_DUMP) as u16).to_ne_bytes());
        request[HEADER_SIZE..][..3].copy_from_slice(&[
            family as u8,
            IPPROTO_TCP as u8,
            1 << (INET_DIAG_INFO - 1),
        ]);
        request[HEADER_SIZE + 4..][..4].copy_from_slice(&ESTABLISHED.to_ne_bytes());
        link.write_all(&request).ok()?;

        let mut found = Vec::new();
        let mut buffer = vec![0; 32 << 10];
        while let Ok(length @ 1..) = link.read(&mut buffer) {
            let mut rest = &buffer[..length];
            while let Some(size) = bytes_at(rest, 0).map(u32::from_ne_bytes) {
                let message = rest.get(HEADER_SIZE..size as usize)?;
                if bytes_at(rest, 4).map(u16::from_ne_bytes) == Some(SOCK_DIAG_BY_FAMILY) {
                    found.extend(
                        bytes_at(message, INODE_OFFSET).map(u32::from_ne_bytes).zip(traffic_in(message)),
                    );
                }
                rest = rest.get((size as usize).next_multiple_of(4)..).unwrap_or_default();
            }
        }
        Some(found)
    }

    fn traffic_in(message: &[u8]) -> Option<Traffic> {
        let mut attributes = message.get(SOCKET_SIZE..)?;
        loop {
            let size = usize::from(u16::from_ne_bytes(bytes_at(attributes, 0)?));
            let value = attributes.get(ATTRIBUTE_HEADER_SIZE..size)?;
            if u16::from_ne_bytes(bytes_at(attributes, 2)?) == INET_DIAG_INFO {
                return Some(Traffic {
                    received: u64::from_ne_bytes(bytes_at(value, RECEIVED_OFFSET)?),
                    segments: u32::from_ne_bytes(bytes_at(value, SEGMENTS_OFFSET)?),
                    sent: u64::from_ne_bytes(bytes_at(value, SENT_OFFSET)?),
                });
            }
            attributes = attributes.get(size.next_multiple_of(4)..)?;
        }
    }

    fn bytes_at<const N: usize>(bytes: &[u8], offset: usize) -> Option<[u8; N]> {
        bytes.get(offset..)?.first_chunk().copied()
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::io::{Read, Write};
    use std::net::{TcpListener, TcpStream};
    use std::os::fd::AsFd;

    use super::*;

    #[test]
    fn a_connection_is_listed_with_its_traffic_and_only_for_its_process() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mut client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let (mut server, _) = listener.accept().unwrap();
        client.write_all(&[0; 99]).unwrap();
        server.read_exact(&mut [0; 99]).unwrap();
        server.write_all(&[0; 1234]).unwrap();
        client.read_exact(&mut [0; 1234]).unwrap();
        let inode = nix::sys::stat::fstat(client.as_fd()).unwrap().st_ino as u32;
        assert_eq!(
            traffic([std::process::id() as i32]).get(&inode),
            Some(&Traffic { received: 1234, segments: 1, sent: 100 })
        );
        assert_eq!(traffic([i32::MAX]), BTreeMap::new());
    }
}
