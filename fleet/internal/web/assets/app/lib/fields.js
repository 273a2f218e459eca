// Form fields, and the reading of their values.
import {all} from './api.js';
import {h} from './dom.js';
import {named, ownerKinds} from './format.js';
import {admin} from './session.js';

const field = (label, control, hint) => h('label.field', null, h('span', null, label), control, hint && h('small', null, hint));

export const input = (name, label, {hint, ...props} = {}) => field(label, h('input', {name, autocomplete: 'off', ...props}), hint);

export const options = (list, value) => list.map(([v, text]) => h('option', {value: v, selected: String(v) === String(value)}, text));

// select takes [value, text] pairs. With none, it may be left empty.
export function select(name, label, list, {value, none, hint} = {}) {
  const numeric = list.some(([v]) => typeof v === 'number');
  const control = h('select', {name, required: !none, 'data-numeric': numeric}, none && options([['', none]]), options(list, value));
  return field(label, control, hint);
}

export const check = (name, label, checked, hint) =>
  h('label.check', null, h('input', {type: 'checkbox', name, checked}), h('span', null, label, hint && h('small', null, hint)));

export const moment = (name, label, hint) => input(name, `${label} (UTC)`, {type: 'datetime-local', hint});

// suggest is a text field that offers some values.
export const suggest = (name, label, values, props) => [
  input(name, label, {list: `${name}-values`, ...props}),
  h('datalist', {id: `${name}-values`}, values.map(value => h('option', {value}))),
];

export const owners = async kind => (await all('/owners', {sort: 'name'})).filter(owner => owner.kind === kind);

// ownerField asks an admin whose a new thing is. Everybody else acts for their own owner.
export async function ownerField(kind) {
  if (!admin) return null;
  const list = await owners(kind);
  if (!list.length) throw new Error(`${ownerKinds[kind][0]}: there is none yet. Add one under Owners.`);
  return select(`${kind}Id`, ownerKinds[kind][0], named(list));
}

// ofOEM is an optional choice among an OEM's rows. It follows the form's own oemId, if that is a field.
export function ofOEM(name, label, rows, {oemId, ...props}) {
  const element = select(name, label, named(rows), props), control = element.querySelector('select');
  element.dataset.follows = '';
  element.follow = values => {
    const oem = oemId ?? values.oemId;
    rows.forEach((row, i) => (control.options[i + 1].hidden = control.options[i + 1].disabled = Boolean(oem) && row.oemId !== oem));
    if (control.selectedOptions[0]?.disabled) control.value = '';
  };
  return element;
}

function valueOf(control) {
  if (control.type === 'checkbox') return control.checked;
  if (control.value === '') return undefined;
  if (control.type === 'file') return control.files[0];
  if (control.type === 'datetime-local') return new Date(`${control.value}Z`).toISOString();
  return control.type === 'number' || 'numeric' in control.dataset ? Number(control.value) : control.value;
}

// read returns the values of the named controls in an element. An empty one is undefined, and so is left out of JSON.
export const read = element => Object.fromEntries([...element.querySelectorAll('[name]')].map(control => [control.name, valueOf(control)]));
