//! `/v1/openapi.json`: the description of this API.

use axum::http::HeaderMap;
use axum::response::Response;

use super::answer;
use crate::trust::Digest;

const DESCRIPTION: &str = include_str!("../../docs/openapi.json");

pub(super) async fn description(request: HeaderMap) -> Response {
    answer::tagged(&request, Digest::of(DESCRIPTION.as_bytes()), || DESCRIPTION.into())
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use serde_json::{Value, json};

    use super::*;
    use crate::history::Happening;
    use crate::record::{Kind, Role, Source, Trust};
    use crate::status::State;
    use crate::trust::Code;
    use crate::{Clock, Daemon};

    fn described() -> Value {
        serde_json::from_str(DESCRIPTION).unwrap()
    }

    #[tokio::test]
    async fn every_route_is_described_and_every_described_path_is_a_route() {
        let folder = tempfile::tempdir().unwrap();
        let config = folder.path().join("config.toml");
        std::fs::write(&config, "state_dir = 's'\npublish_dir = 'p'\napi.listen = '127.0.0.1:0'")
            .unwrap();
        let daemon = Daemon::start(config, Clock::system()).await.unwrap();
        // axum lists its routes nowhere else.
        let router =
            format!("{:?}", crate::api::router(&daemon.services, daemon.api_address().unwrap()));
        let routes = router.split("fallback_router").next().unwrap().split('"');
        let routes: BTreeSet<&str> = routes.filter(|text| text.starts_with('/')).collect();
        let described = described();
        assert_eq!(
            routes,
            described["paths"].as_object().unwrap().keys().map(String::as_str).collect()
        );
        let manual = include_str!("../../docs/api.md");
        for route in routes {
            assert!(manual.contains(&format!("| `{route}` |")), "docs/api.md lacks {route}");
        }
        daemon.stop().await.unwrap();
    }

    #[test]
    fn every_fixed_word_is_described() {
        let words = json!({
            "Kind": Kind::ALL, "Trust": Trust::ALL, "Role": Role::ALL, "Source": Source::ALL,
            "State": State::ALL, "Code": Code::ALL, "Happening": Happening::ALL,
        });
        for (name, words) in words.as_object().unwrap() {
            assert_eq!(&described()["components"]["schemas"][name]["enum"], words, "{name}");
        }
    }
}
