import {all, del, get, post, put} from '../lib/api.js';
import {ask, confirm} from '../lib/dialog.js';
import {h} from '../lib/dom.js';
import {select} from '../lib/fields.js';
import {named, presence, time, touched} from '../lib/format.js';
import {grid} from '../lib/grid.js';
import {button, facts, heading, link, section} from '../lib/parts.js';
import {go} from '../lib/router.js';
import {may} from '../lib/session.js';
import {unitLink} from './claims.js';
import {removeService, stateColumns} from './instances.js';
import {tagField} from './tagged-grid.js';

const editTag = async instance => ask({
  title: `Tag for ${instance.service}`,
  fields: await tagField(instance.serviceId, {value: instance.tag, hint: 'A claim has one tag for each service. Leave it empty for none.'}),
  submit: 'Save',
  run: ({tag = ''}) => put('/tags', {serviceId: instance.serviceId, claimIds: [instance.id], tag}).then(() => 'The tag is saved'),
});

async function addService(c) {
  const give = ({serviceId}, dryRun) => post(`/services/${serviceId}/install`, {claimIds: [c.id], dryRun}).then(touched);
  const list = await all('/services', {sort: 'name'});
  if (!list.length) throw new Error('There is no service yet.');
  ask({
    title: `Install a service on ${c.name}`, fields: select('serviceId', 'Service', named(list)), submit: 'Install',
    reach: async values => `${await give(values, true)} will get it.`,
    run: async values => `Given to ${await give(values)}`,
  });
}

const remove = c => confirm(`Delete the claim ${c.name}`, 'Delete', () => del(`/claims/${c.id}`).then(() => go('/app/claims')), 'Deleted',
  () => `This touches 1 unit. ${c.unit} loses each service that no other claim on it has.`);

export async function claim(id) {
  const c = await get(`/claims/${id}`);
  return [
    heading({
      title: c.name, parent: [link('claims', 'Claims'), ' / Claim Detail'], badges: presence(c),
      actions: may.oem && button('Delete claim', () => remove(c), 'danger'),
    }),
    h('div.card', null, facts([['Unit', unitLink(c)], ['OEM', c.oem], ['Business user', c.businessUser],
      ['Last seen', time(c.lastSeen, 'Never')]])),
    section('Services and tags', null, may.provider && button('Install a service', () => addService(c))),
    grid({
      path: '/instances', fixed: {claimId: id}, search: null, poll: true, nothing: 'This claim has no service.',
      columns: [{label: 'Service', cell: i => link(`services/${i.serviceId}`, i.service)}, ...stateColumns],
      actions: may.provider && (i => [
        button('Edit tag', () => editTag(i), 'quiet'),
        button('Remove', () => removeService({id: i.serviceId, name: i.service}, {claimIds: [id]}), 'quiet danger'),
      ]),
    }),
  ];
}
