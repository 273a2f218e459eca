import {all, put, withQuery} from '../lib/api.js';
import {importButton} from '../lib/csv.js';
import {h} from '../lib/dom.js';
import {suggest} from '../lib/fields.js';
import {number} from '../lib/format.js';
import {live} from '../lib/live.js';
import {button, link, section} from '../lib/parts.js';
import {may} from '../lib/session.js';
import {changeClaims, instanceGrid} from './instances.js';
import {tagged} from './updates.js';

export const tagField = async (serviceId, props) => suggest('tag', 'Tag', (await all('/tags', {serviceId})).map(t => t.tag), props);

export async function taggedGrid(service) {
  const call = (selection, {tag = ''}) => put('/tags', {serviceId: service.id, ...selection, tag});
  const add = async (selection, done) => changeClaims(selection, done, {
    title: 'Add to a tagged group', submit: 'Add', call, will: 'will have this tag, in place of any other.',
    fields: await tagField(service.id, {required: true, hint: 'Pick a tag, or type a new one.'}),
  });
  const remove = (selection, done) => changeClaims(selection, done, {
    title: 'Remove from the tagged group', submit: 'Remove', danger: true, call, will: 'will have no tag, and keep the service.',
  });
  const chip = t => h('span.chip', {'data-key': t.tag}, link(withQuery(`services/${service.id}/tagged`, {tag: t.tag}), t.tag),
    h('span.muted', null, ` ${number(t.claims)} `),
    may.provider && service.latest && button('Update', () => tagged(service, t.tag), 'quiet'));
  return [
    section('Tagged Grid', 'Claims with the same tag are a group that can be updated by itself.', may.provider && importButton('tags')),
    live(() => all('/tags', {serviceId: service.id, sort: '-claims', limit: 30}), tags => tags.map(chip),
      {poll: false, tag: 'div.row.chips'}),
    await instanceGrid(service, {
      csv: '/tags.csv',
      filters: [{name: 'tag', label: 'Tag'}, {name: 'tagged', label: 'Tagged or not', choices: [['yes', 'Tagged'], ['no', 'Not tagged']]}],
      bulk: may.provider && [['Add to tag', add], ['Remove tag', remove]],
    }),
  ];
}
