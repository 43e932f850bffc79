//! `WWW-Authenticate`: how a registry wants its clients to log in.

#[derive(Clone, PartialEq, Eq)]
#[cfg_attr(test, derive(Debug))]
pub enum Challenge {
    Basic,
    Bearer { realm: String, service: Option<String>, scopes: Vec<String> },
}

impl Challenge {
    /// The best of the challenges in these header values.
    pub fn choose<'a>(values: impl Iterator<Item = &'a str>) -> Option<Self> {
        let offers: Vec<Offer> = values.flat_map(parse).collect();
        let bearer = offers.iter().filter(|offer| offer.scheme == "bearer").find_map(|offer| {
            let get =
                |key: &str| offer.parameters.iter().find(|pair| pair.0 == key).map(|pair| pair.1.clone());
            let scopes = get("scope").unwrap_or_default().split_whitespace().map(str::to_owned).collect();
            Some(Self::Bearer { realm: get("realm")?, service: get("service"), scopes })
        });
        bearer.or_else(|| offers.iter().any(|offer| offer.scheme == "basic").then_some(Self::Basic))
    }
}

struct Offer {
    scheme: String,
    parameters: Vec<(String, String)>,
}

/// Commas part both offers and parameters; a word with no `=` after it starts an offer.
fn parse(mut rest: &str) -> Vec<Offer> {
    let mut offers: Vec<Offer> = Vec::new();
    loop {
        rest = rest.trim_start_matches([' ', '\t', ',']);
        if rest.is_empty() {
            return offers;
        }
        let (word, after) = rest.split_at(rest.find([' ', '\t', ',', '=']).unwrap_or(rest.len()));
        let word = word.to_ascii_lowercase();
        let Some(after) = after.trim_start().strip_prefix('=') else {
            offers.push(Offer { scheme: word, parameters: Vec::new() });
            rest = after;
            continue;
        };
        let value;
        (value, rest) = take_value(after.trim_start());
        if let Some(offer) = offers.last_mut() {
            offer.parameters.push((word, value));
        }
    }
}

fn take_value(text: &str) -> (String, &str) {
    let Some(quoted) = text.strip_prefix('"') else {
        let (value, rest) = text.split_once(',').unwrap_or((text, ""));
        return (value.trim_end().to_owned(), rest);
    };
    let (mut value, mut chars) = (String::new(), quoted.chars());
    while let Some(c) = chars.next().filter(|&c| c != '"') {
        value.extend(if c == '\\' { chars.next() } else { Some(c) });
    }
    (value, chars.as_str())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn choose(values: &[&str]) -> Option<Challenge> {
        Challenge::choose(values.iter().copied())
    }

    #[test]
    fn bearer_is_preferred_and_quotes_hide_commas() {
        let expected = Challenge::Bearer {
            realm: "https://a.example/t".to_owned(),
            service: Some("say \"x\"".to_owned()),
            scopes: vec!["repository:a:pull,push".to_owned(), "repository:b:pull".to_owned()],
        };
        let bearer = r#"BEARER Realm=https://a.example/t , service = "say \"x\"",scope="repository:a:pull,push repository:b:pull""#;
        assert_eq!(choose(&[&format!(r#"Basic realm="Bearer, no", {bearer}"#)]), Some(expected.clone()));
        assert_eq!(choose(&["Basic", bearer]), Some(expected));
    }

    #[test]
    fn broken_and_unknown_challenges_are_passed_over() {
        assert_eq!(
            choose(&["Bearer service=x", "Negotiate abc==, basic realm=\"open"]),
            Some(Challenge::Basic)
        );
        assert_eq!(choose(&["", "=", "realm=\"\\", "Digest realm=x"]), None);
    }
}
