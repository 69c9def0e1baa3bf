//! Explains double, invalid and mismatched frees.

use heapsleuth_protocol::record::Call;
use heapsleuth_recording::names::roles::{self, Role};
use heapsleuth_recording::names::{FunctionName, is_library_name, shorten_type};
use heapsleuth_recording::units::{bytes, count, plural};
use heapsleuth_recording::{Finding, FindingKind, FindingStacks, Frame, StackId, StackTable};
use rustc_hash::FxHashMap;

use super::{blamed_function, stack_key};
use crate::model::misuse::{Fault, Misuse, Misuses, Occurrences, Target};
use crate::model::stacks::Stacks;
use crate::symbols::Symbolizer;

pub fn findings(misuses: &Misuses, stacks: &Stacks, symbols: &Symbolizer) -> Vec<Finding> {
    let mut real: Vec<_> = misuses
        .0
        .iter()
        .filter(|(misuse, _)| !is_within_own_operators(misuse, stacks, symbols))
        .collect();
    real.sort_unstable_by_key(|&(misuse, _)| (misuse.free.1, *misuse));
    let table = &stacks.table;
    let mut merged: Vec<(Misuse, Occurrences)> = Vec::new();
    let mut positions = FxHashMap::default();
    for (misuse, seen) in real {
        let stacks: Vec<_> = stacks_of(misuse)
            .named()
            .map(|(name, stack)| (name, stack_key(table, stack)))
            .collect();
        let position = *positions.entry((kind_of(misuse.fault), stacks)).or_insert(merged.len());
        match merged.get_mut(position) {
            Some((_, sum)) => {
                (sum.count, sum.bytes) =
                    (sum.count + seen.count, sum.bytes.saturating_add(seen.bytes))
            }
            None => merged.push((*misuse, *seen)),
        }
    }
    merged.iter().map(|(misuse, seen)| explain(misuse, seen, table)).collect()
}

/// Operators that we could not interpose, being static or inlined, reach us as `malloc` and `free`.
fn is_within_own_operators(misuse: &Misuse, stacks: &Stacks, symbols: &Symbolizer) -> bool {
    let is_operator = |(call, stack): (Call, StackId), name: &str, mangled: &[&str]| {
        let in_operator = |frame: &Frame| {
            frame.function.as_deref().is_some_and(|function| function.starts_with(name))
        };
        let module = stacks
            .innermost_place(stack)
            .and_then(|place| place.module)
            .map(|id| symbols.module(id));
        call.family() == Call::Free
            && (stacks.table.frames(stack).take(2).any(in_operator)
                || module.is_some_and(|it| it.symbols().defines(mangled).is_some()))
    };
    misuse.fault == Fault::WrongFamily
        && (is_operator(misuse.free, "operator delete", &["_ZdlPv", "_ZdlPvm"])
            || misuse.alloc.is_some_and(|alloc| is_operator(alloc, "operator new", &["_Znwm"])))
}

fn kind_of(fault: Fault) -> FindingKind {
    match fault {
        Fault::Double { .. } => FindingKind::DoubleFree,
        Fault::Interior | Fault::NotHeap(_) => FindingKind::InvalidFree,
        Fault::WrongFamily | Fault::WrongSize | Fault::WrongAlignment => {
            FindingKind::MismatchedFree
        }
    }
}

fn stacks_of(misuse: &Misuse) -> FindingStacks {
    let first_free =
        if let Fault::Double { first_free } = misuse.fault { first_free } else { None };
    FindingStacks {
        alloc: misuse.alloc.map(|(_, stack)| stack),
        first_free,
        free: Some(misuse.free.1),
    }
}

fn explain(misuse: &Misuse, seen: &Occurrences, table: &StackTable) -> Finding {
    let (call, culprit) = (misuse.free.0, blamed_function(table, misuse.free.1));
    let verb = if call == call.family() { call.name() } else { "realloc" };
    let origin = misuse.alloc.map_or(Call::Malloc, |(call, _)| call);
    let figures = seen.first;
    let block = format!("a block of {}", bytes(figures.block_size));
    let mut types = Vec::new();
    let (summary, hint) = match misuse.fault {
        Fault::Double { first_free: None } => (
            format!("{culprit} freed a block that had been freed long before"),
            "find the block's other owner; a larger --quarantine keeps its history longer".to_owned(),
        ),
        Fault::Double { first_free: Some(first) } => {
            let (summary, hint, class) = explain_double_free(table, first, misuse.free.1, &block);
            types.extend(class);
            (summary, hint)
        }
        Fault::Interior => (
            format!("{culprit} passed {verb} a pointer {} inside {block}", bytes(figures.given)),
            match (origin, call) {
                (Call::NewArray, Call::Delete | Call::Free) => "an array from new[] must be released with delete[]",
                (Call::New, Call::Delete) => "if this deletes through a second base class, give that base a virtual destructor",
                _ => "keep the pointer that the allocator returned, and free that one",
            }
            .to_owned(),
        ),
        Fault::NotHeap(target) => {
            let (what, hint) = match target {
                Target::Stack => ("to a variable on the stack", "the object was only borrowed: do not free it, or hand over one from the heap"),
                Target::Static => ("to static memory", "globals and string literals are never freed: copy one if its owner will free it"),
                Target::Unmapped => ("to no memory at all", "the pointer is uninitialised, overwritten, or read from an object already destroyed"),
                Target::Other => ("that the allocator never returned", "release memory the way that it was obtained, such as munmap for mmap"),
            };
            (format!("{culprit} passed {verb} a pointer {what}"), hint.to_owned())
        }
        Fault::WrongFamily => (
            format!("{culprit} used {verb} on {block} from {}", origin.name()),
            format!("release it with {}", origin.family().name()),
        ),
        Fault::WrongSize => (
            format!("{culprit} told {verb} that {block} has {}", count(figures.given)),
            match call {
                Call::Delete if figures.given < figures.block_size => {
                    "if this deletes a derived object through its base class, give the base a virtual destructor"
                }
                _ => "release it as the type, or with the size, that it was allocated with",
            }
            .to_owned(),
        ),
        Fault::WrongAlignment => {
            let aligned = |bytes| if bytes == 0 { "the default alignment".to_owned() } else { format!("alignment {bytes}") };
            (
                format!("{culprit} used {verb} with {} on {block} that has {}", aligned(figures.given), aligned(figures.alignment)),
                "release it as the type, or with the alignment, that it was allocated with".to_owned(),
            )
        }
    };
    Finding {
        kind: kind_of(misuse.fault),
        summary: if seen.count > 1 {
            format!("{summary} ({})", plural(seen.count, "time"))
        } else {
            summary
        },
        hint,
        count: seen.count,
        bytes: seen.bytes,
        types,
        alloc_call: misuse.alloc.map(|_| origin.name().to_owned()),
        free_call: Some(call.name().to_owned()),
        stacks: stacks_of(misuse),
        ..Finding::default()
    }
}

/// The summary, the hint, and the class whose copies share the block, if that is the cause.
fn explain_double_free(
    table: &StackTable,
    first: StackId,
    second: StackId,
    block: &str,
) -> (String, String, Option<String>) {
    let owners = [first, second].map(|stack| freeing_destructor(table, stack));
    if let [Some((class, first_callers)), Some((other, second_callers))] = &owners
        && class == other
    {
        let class = shorten_type(class);
        let copy = copy_made_by(first_callers).or_else(|| copy_made_by(second_callers));
        return (
            format!(
                "double free by two {class} objects: {class} copies a pointer that it owns{}",
                copy.unwrap_or_default()
            ),
            format!(
                "follow the rule of three: give {class} a copy constructor and a copy assignment that copy the block, \
                 or delete them, or hold the block in a std::unique_ptr"
            ),
            Some(class),
        );
    }
    let by_smart_pointer = |stack| {
        let mut library = table
            .frames(stack)
            .take_while(|frame| frame.library)
            .filter_map(|frame| frame.function.as_deref());
        library.any(|name| {
            ["_Sp_counted_ptr<", "__shared_ptr_pointer<", "default_delete<", "sp_counted_impl_p<"]
                .iter()
                .any(|part| name.contains(part))
        })
    };
    let hint = match (by_smart_pointer(first), by_smart_pointer(second)) {
        (true, true) => {
            "two smart pointers were made from one raw pointer: make one, then copy or move it"
        }
        (true, false) | (false, true) => {
            "a smart pointer already owns the block: do not free it by hand as well"
        }
        (false, false) => "give the block one owner, and clear or drop the other pointers to it",
    };
    let (earlier, later) = (blamed_function(table, first), blamed_function(table, second));
    let summary = match earlier == later {
        true => format!("{later} freed {block} twice"),
        false => format!("{later} freed {block} that {earlier} had already freed"),
    };
    (summary, hint.to_owned(), None)
}

/// The user's class whose destructor freed the block, itself or through its own methods, and the
/// frames that called that destructor.
fn freeing_destructor(table: &StackTable, stack: StackId) -> Option<(&str, Vec<&Frame>)> {
    let frames: Vec<&Frame> = table.frames(stack).collect();
    let (position, class) =
        frames.iter().enumerate().find_map(|(position, frame)| match roles::of(frame) {
            Role::Destructor(class) if !is_library_name(class) => Some((position, class)),
            _ => None,
        })?;
    // A member with a destructor of its own, such as a `unique_ptr`, is not copied shallowly.
    let is_member_destructor = |frame: &&Frame| matches!(roles::of(frame), Role::Destructor(_));
    let is_rust = frames[position]
        .function
        .as_deref()
        .is_some_and(|name| FunctionName::parse(name).parameters.is_none());
    (!is_rust && !frames[..position].iter().any(is_member_destructor))
        .then(|| (class, frames[position + 1..].to_vec()))
}

/// If a library function destroyed the object, it had a copy of its own.
fn copy_made_by(callers: &[&Frame]) -> Option<String> {
    let library_frames = callers.iter().take_while(|frame| frame.library).count();
    let (entry, user) =
        (callers.get(library_frames.checked_sub(1)?)?, callers.get(library_frames)?);
    let place = user.place().unwrap_or_else(|| user.short_name());
    let is_function = !matches!(roles::of(entry), Role::Destructor(_))
        && entry.function.as_deref().is_some_and(is_library_name);
    is_function.then(|| {
        format!(", and {} made a copy at {place}", entry.short_name().trim_end_matches("()"))
    })
}
