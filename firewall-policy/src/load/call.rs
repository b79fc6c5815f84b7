//! The keys of a rule that are about tool calls.

use super::document::check_count;
use super::fields::{Result, Value};
use super::rule::identifier;
use crate::address::{AddressSet, Target, parse_target};
use crate::call::{Clause, Literal, Test, parse_path};
use crate::limits;
use crate::pattern::searcher;
use crate::printable::quoted;
use crate::redact::Sanitizer;

pub const OPERATORS: [&str; 7] = ["eq", "contains", "regex", "in", "cidr_match", "gt", "lt"];

/// What all policies have so far.
#[derive(Default)]
pub struct Reader {
    globs: usize,
    regexes: usize,
}

impl Reader {
    pub fn globs(&mut self, list: Value<'_>) -> Result<Vec<String>> {
        self.globs += list.items().len();
        check_count(list, self.globs, limits::NAMES, "globs of tools")?;
        list.each(|item| {
            item.parse(|text| match text.find(['?', '[', '{']) {
                Some(_) => Err(format!(
                    "in {}, only `*` is a wildcard; give a list for several",
                    quoted(text)
                )),
                None if text.len() > limits::TOOL_BYTES => {
                    Err(format!("a tool's name has at most {} bytes", limits::TOOL_BYTES))
                }
                None => identifier(text),
            })
        })
    }

    pub fn clauses(&mut self, block: Value<'_>) -> Result<Vec<Clause>> {
        let list = block.fields("`args_match`", &["clauses"])?.require("clauses")?;
        check_count(list, list.items().len(), limits::CLAUSES, "clauses in one rule")?;
        list.each(|clause| {
            let fields = clause.fields("a clause", &["path", "op", "value"])?;
            let path = fields.require("path")?.parse(parse_path)?;
            let operator =
                |name: &str| OPERATORS.into_iter().find(|it| it.eq_ignore_ascii_case(name));
            let operator = fields.require("op")?.choice(&OPERATORS, operator)?;
            Ok(Clause { path, test: self.test(operator, fields.require("value")?)? })
        })
    }

    fn test(&mut self, operator: &str, value: Value<'_>) -> Result<Test> {
        let literal = |it: Value<'_>| it.text().map(Literal::new);
        let number = |text: &str| {
            let number = text.parse().ok().filter(|it: &f64| it.is_finite());
            number.ok_or_else(|| format!("{} is not a number", quoted(text)))
        };
        let network = |text: &str| match parse_target(text)? {
            Target::Network(network) => Ok(network),
            Target::Name(_) => Err(format!("{} is no address or CIDR block", quoted(text))),
        };
        Ok(match operator {
            "eq" => Test::OneOf(vec![literal(value)?]),
            "in" => Test::OneOf(value.each(literal)?),
            "contains" => Test::Contains(value.text()?.to_owned()),
            "regex" => Test::Regex(self.regex(value)?),
            "cidr_match" => {
                Test::Within(AddressSet::of_networks(value.each(|it| it.parse(network))?))
            }
            "gt" => Test::Above(value.parse(number)?),
            _ => Test::Below(value.parse(number)?),
        })
    }

    pub fn sanitizer(&mut self, block: Value<'_>) -> Result<Sanitizer> {
        let fields = block.fields("`sanitize`", &["presets", "custom"])?;
        let items = |key| fields.get(key).into_iter().flat_map(Value::items);
        let presets = items("presets").map(|it| it.choice(&Sanitizer::PRESETS, Sanitizer::preset));
        let presets: Vec<_> = presets.collect::<Result<_>>()?;
        let custom: Vec<_> = items("custom").map(|it| self.regex(it)).collect::<Result<_>>()?;
        check_count(block, custom.len(), limits::CLAUSES, "custom patterns in one rule")?;
        if presets.is_empty() && custom.is_empty() {
            return Err(
                block.error("`sanitize` would redact nothing; give it `presets` or `custom`")
            );
        }
        Ok(Sanitizer::new(presets, custom))
    }

    fn regex(&mut self, value: Value<'_>) -> Result<regex::bytes::Regex> {
        self.regexes += 1;
        check_count(value, self.regexes, limits::CALL_REGEXES, "regexes for tool calls")?;
        value.parse(searcher)
    }
}
