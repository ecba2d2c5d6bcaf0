//! Says what to do when a NATS server refuses something. The server names the cause only in its error's text.

/// The words of a server's error, in lower case, each with the fix. The first match is used.
const FIXES: [(&str, &str); 15] = [
    (
        "permissions violation",
        "give this NATS user the permissions that docs/fleet/nats.conf lists for a town or a host",
    ),
    ("replicas > 1 not supported", "the server is no cluster, so set replicas = 1 under [fleet]"),
    (
        "no suitable peers",
        "the cluster has too few servers with room; lower replicas or bundle_storage under [fleet]",
    ),
    ("insufficient storage", STORAGE_FIX),
    ("insufficient resources", STORAGE_FIX),
    ("resource limits exceeded", STORAGE_FIX),
    ("max bytes exceeds", STORAGE_FIX),
    ("maximum number of streams", "the NATS account must allow the fleet's 4 streams"),
    (
        "maximum consumers",
        "the NATS account must allow more consumers for each stream: one for each host, and two for each rig",
    ),
    (
        "no jetstream default or applicable tiered limit",
        "the NATS account allows no stream with these replicas",
    ),
    ("not enabled for account", "enable JetStream for this user's NATS account"),
    ("max payload", "raise max_payload in the server's config to its default, 1MB"),
    ("no responders", JETSTREAM_FIX),
    ("jetstream unavailable", JETSTREAM_FIX),
    ("jetstream resource does not exist", JETSTREAM_FIX),
];

const JETSTREAM_FIX: &str = "make sure that the server runs with JetStream (-js)";
const STORAGE_FIX: &str = "the NATS server or account has too little storage; raise its limit, or lower \
                           bundle_storage, max_bundle or replicas under [fleet]";

/// Returns the fix for the refusal that `message` describes, if it is a known one.
pub fn fix_for(message: &str) -> Option<&'static str> {
    let message = message.to_lowercase();
    FIXES.iter().find(|(words, _)| message.contains(words)).map(|(_, fix)| *fix)
}
