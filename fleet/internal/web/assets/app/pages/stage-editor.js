import {h, patch} from '../lib/dom.js';
import {input, read} from '../lib/fields.js';
import {button} from '../lib/parts.js';
import {filterNames} from './stages.js';

const minStages = 2, maxStages = 20;
const usual = {minReached: 80, maxInstallFailures: 5, maxRunFailures: 5, soakDays: 0};
const figures = {
  percent: 'Share of units, %', minReached: 'Must report, %', maxInstallFailures: 'May fail to install, %',
  maxRunFailures: 'May fail to run, %', soakDays: 'Soak, days',
};

function rulesOf(fieldset) {
  const values = read(fieldset), rules = {};
  for (const name in figures) rules[name] = values[name];
  for (const name in filterNames) {
    const patterns = (values[name] ?? '').split('\n').map(line => line.trim()).filter(Boolean);
    if (patterns.length) rules.filter = {...rules.filter, [name]: patterns};
  }
  return rules;
}

export function stageEditor(stages = [{...usual, percent: 20, soakDays: 1}, {...usual, percent: 80}]) {
  const list = h('div.stack.tight', {oninput: settle}), sum = h('span', {role: 'status'});
  const value = () => [...list.children].map(rulesOf);
  const shared = () => Number(value().reduce((n, rules) => n + (rules.percent ?? 0), 0).toFixed(6));
  const more = button('Add stage', () => {
    add({...usual, percent: Number(Math.max(100 - shared(), 0).toFixed(6)) || null}).querySelector('input').focus();
    settle();
  });

  function add(rules) {
    const figure = ([name, label]) =>
      input(name, label, {type: 'number', required: true, min: 0, max: name === 'soakDays' ? 365 : 100, step: 'any', value: rules[name]});
    const patterns = ([name, label]) =>
      h('label.field', null, h('span', null, label), h('textarea', {name}, rules.filter?.[name]?.join('\n')));
    const drop = () => {
      fieldset.remove();
      settle();
      more.focus();
    };
    const fieldset = h('fieldset.stack.tight', null,
      h('legend', null, h('span'), button('Remove', drop, 'quiet danger')),
      h('div.fields', null, Object.entries(figures).map(figure)),
      h('details', {open: Boolean(rules.filter)}, h('summary', null, 'Filters'),
        h('div.fields', null, Object.entries(filterNames).map(patterns)),
        h('small', null, 'One name on each line; * is any text. With no filter, units are picked at random.')));
    return list.appendChild(fieldset);
  }

  function settle() {
    [...list.children].forEach((fieldset, i) => {
      fieldset.querySelector('legend span').textContent = `Stage ${i + 1} `;
      fieldset.querySelector('legend button').hidden = list.children.length <= minStages;
    });
    more.disabled = list.children.length >= maxStages;
    const whole = shared() === 100;
    patch(sum, h(`span.badge.${whole ? 'good' : 'bad'}`, null, `The shares add up to ${shared()}%`, !whole && ', not 100%'));
  }

  stages.forEach(add);
  settle();
  return {element: [list, h('div.row.spread', null, more, sum)], value};
}
